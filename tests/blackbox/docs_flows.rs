//! The flows shown in the manual.
