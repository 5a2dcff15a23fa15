//! The compiled form of an expression.

use serde_json::Value;

use crate::library::Function;

#[derive(Debug)]
pub(super) enum Expr {
    Constant(Value),
    Name(Box<str>),
    Secret(Box<str>),
    ResumeUrl(Box<str>),
    /// What stood in one pair of braces, with its source for error messages.
    Hole(Box<str>, Box<Expr>),
    Text(Vec<Part>),
    List(Vec<Expr>),
    Object(Vec<(Expr, Expr)>),
    /// A value and the field or index to read of it.
    Member(Box<[Expr; 2]>),
    Not(Box<Expr>),
    Binary(Operator, Box<[Expr; 2]>),
    /// Gives its left side if the test lets it, and evaluates the right side only otherwise.
    Fallback(Keep, Box<[Expr; 2]>),
    /// A first operand, and each comparison of a chain such as `1 < x <= 5`.
    Compare(Box<Expr>, Vec<(Comparison, Expr)>),
    /// Condition, value if true, value if false.
    Conditional(Box<[Expr; 3]>),
    /// A function, filter or test. The subject of a filter or test is the first argument.
    Call(&'static Function, Vec<Expr>),
    Each(Box<Each>),
    /// A value that goes into a URL or markup as it is.
    Safe(Box<Expr>),
}

#[derive(Debug)]
pub(super) enum Part {
    Literal(Box<str>),
    Value(Expr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    FloorDivide,
    Remainder,
    Power,
    Concat,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Keep {
    Truthy,
    Falsy,
    Present,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    In,
    NotIn,
}

/// `map`, `select` and their kin: a filter or test, fixed at deploy, applied to each item of a list.
#[derive(Debug)]
pub(super) struct Each {
    pub list: Expr,
    /// The field of each item to look at; null for the item itself.
    pub attribute: Expr,
    pub function: Option<&'static Function>,
    /// The function's arguments after its subject.
    pub arguments: Vec<Expr>,
    /// `None` collects the function's results. Otherwise the items whose result has this truth are kept.
    pub keep: Option<bool>,
}
