//! The nodes that most flows use. Every run instantiates this component, so it stays small and imports no HTTP.

mod chat;
mod control;
mod filters;
mod links;
mod reply;
mod store;
mod table;
mod waits;

runnel_sdk::export!(
    control::set,
    control::branch,
    control::switch,
    control::fail,
    reply::reply,
    waits::sleep,
    waits::wait,
    waits::approval,
    waits::flow,
    control::set_session,
    store::get,
    store::set,
    store::delete,
    store::increment,
    store::list,
    store::list_namespaces,
    links::upsert,
    links::lookup,
    links::delete,
    links::list,
    links::list_namespaces,
    table::insert,
    table::upsert,
    table::get,
    table::query,
    table::update,
    table::delete,
    table::count,
);
