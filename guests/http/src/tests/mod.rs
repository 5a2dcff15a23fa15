mod ai;
mod request;
