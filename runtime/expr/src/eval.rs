//! Walks the tree. Values are borrowed from the scope until something new has to be built.

use std::borrow::Cow;

use runnel_types::{Code, Fault, Timestamp};
use serde_json::{Map, Value, json};

use crate::Expression;
use crate::library::{Context, Function, items_of};
use crate::meter::{BUDGET, Problem, Result, invalid};
use crate::operators::{self, NULL, is_truthy};
use crate::render::to_text;
use crate::tree::{Comparison, Each, Expr, Keep};

/// What an expression can see.
pub trait Scope {
    /// The value of a name; `None` reads as null.
    fn get(&self, name: &str) -> Option<&Value>;

    /// What `uuid()` is derived from. The same bytes give the same ids.
    fn entropy(&self) -> Vec<u8>;

    /// The placeholder of a secret, where secrets can be used.
    fn secret(&self, _name: &str) -> Option<String> {
        None
    }

    /// The resume link of a node, where there are nodes.
    fn resume_url(&self, _node: &str) -> Option<String> {
        None
    }
}

/// Evaluates expressions in one scope, on one budget.
pub struct Evaluator<'a> {
    pub(super) context: Context<'a>,
    /// The answer that a resumed node was given, which is `input` while it is set.
    pub(super) answer: Option<&'a Value>,
    /// The source of the expression under way, for error messages.
    pub(super) source: &'a str,
}

impl<'a> Evaluator<'a> {
    /// An evaluator for which `now()` is `now`.
    pub fn new(scope: &'a dyn Scope, now: Timestamp) -> Self {
        Self { context: Context::new(scope, now), answer: None, source: "" }
    }

    /// The value of an expression. Fails with `EXPRESSION_ERROR` or `EXPRESSION_LIMIT`.
    pub fn value(&mut self, expression: &'a Expression) -> std::result::Result<Cow<'a, Value>, Fault> {
        self.eval(&expression.0).map_err(|problem| self.fault(problem))
    }

    /// The work done so far, as bytes built or read.
    pub fn spent(&self) -> usize {
        self.context.meter.spent()
    }

    pub(super) fn fault(&self, problem: Problem) -> Fault {
        let source = self.source;
        let fault = match problem {
            Problem::Invalid(why) => Fault::new(Code::EXPRESSION_ERROR, format!("in `{source}`: {why}")),
            Problem::Exhausted => Fault::new(
                Code::EXPRESSION_LIMIT,
                format!("in `{source}`: it takes more than {} MiB of work; use less data or a `js` node", BUDGET >> 20),
            ),
        };
        fault.with_details(json!({ "expression": source }))
    }

    pub(super) fn eval(&mut self, tree: &'a Expr) -> Result<Cow<'a, Value>> {
        self.context.meter.visits(1)?;
        let scope = self.context.scope;
        let built = match tree {
            Expr::Constant(value) => return Ok(Cow::Borrowed(value)),
            Expr::Name(name) => {
                let answer = self.answer.filter(|_| &**name == "input");
                return Ok(Cow::Borrowed(answer.or_else(|| scope.get(name)).unwrap_or(&NULL)));
            }
            Expr::Hole(source, inner) => {
                self.source = source;
                return self.eval(inner);
            }
            Expr::Safe(inner) => return self.eval(inner),
            Expr::Member(sides) => return self.member(&sides[0], &sides[1]),
            Expr::Fallback(keep, sides) => {
                let left = self.eval(&sides[0])?;
                return if keeps(*keep, &left) { Ok(left) } else { self.eval(&sides[1]) };
            }
            Expr::Conditional(parts) => return self.branch(parts).and_then(|branch| self.eval(branch)),
            Expr::Secret(name) => available(scope.secret(name), "secrets"),
            Expr::ResumeUrl(node) => available(scope.resume_url(node), "resume links"),
            Expr::Text(parts) => self.text(parts).map(Value::String),
            Expr::List(items) => items.iter().map(|item| self.owned(item)).collect(),
            Expr::Object(entries) => self.object(entries),
            Expr::Not(inner) => self.eval(inner).map(|value| Value::Bool(!is_truthy(&value))),
            Expr::Binary(operator, sides) => {
                let (left, right) = (self.eval(&sides[0])?, self.eval(&sides[1])?);
                operators::binary(&mut self.context.meter, *operator, &left, &right)
            }
            Expr::Compare(first, links) => self.compare(first, links).map(Value::Bool),
            Expr::Call(function, arguments) => self.call(function, arguments),
            Expr::Each(each) => self.each(each),
        };
        built.map(Cow::Owned)
    }

    /// The side of a conditional that its condition picks.
    pub(super) fn branch(&mut self, [condition, yes, no]: &'a [Expr; 3]) -> Result<&'a Expr> {
        Ok(if is_truthy(&*self.eval(condition)?) { yes } else { no })
    }

    fn owned(&mut self, tree: &'a Expr) -> Result<Value> {
        let value = self.eval(tree)?;
        self.context.meter.own(value)
    }

    fn member(&mut self, of: &'a Expr, key: &'a Expr) -> Result<Cow<'a, Value>> {
        let (of, key) = (self.eval(of)?, self.eval(key)?);
        let meter = &mut self.context.meter;
        meter.bytes(key.as_str().map_or(0, str::len))?;
        if let (Value::String(text), true) = (&*of, key.is_number()) {
            meter.bytes(text.len())?;
            let found = operators::position(&key, text.chars().count()).and_then(|at| text.chars().nth(at));
            return Ok(Cow::Owned(found.map(String::from).into()));
        }
        match of {
            Cow::Borrowed(of) => Ok(Cow::Borrowed(operators::member(of, &key))),
            Cow::Owned(of) => meter.copy(operators::member(&of, &key)).map(Cow::Owned),
        }
    }

    fn object(&mut self, entries: &'a [(Expr, Expr)]) -> Result<Value> {
        let mut object = Map::with_capacity(entries.len());
        for (key, value) in entries {
            let key = self.eval(key)?;
            let key = to_text(&mut self.context.meter, &key)?.into_owned();
            object.insert(key, self.owned(value)?);
        }
        Ok(object.into())
    }

    fn compare(&mut self, first: &'a Expr, links: &'a [(Comparison, Expr)]) -> Result<bool> {
        let mut left = self.eval(first)?;
        for (comparison, right) in links {
            let right = self.eval(right)?;
            if !operators::compare(&mut self.context.meter, *comparison, &left, &right)? {
                return Ok(false);
            }
            left = right;
        }
        Ok(true)
    }

    fn arguments(&mut self, trees: &'a [Expr]) -> Result<Vec<Cow<'a, Value>>> {
        trees.iter().map(|tree| self.eval(tree)).collect()
    }

    fn call(&mut self, function: &Function, arguments: &'a [Expr]) -> Result<Value> {
        let values = self.arguments(arguments)?;
        function.call(&mut self.context, &values.iter().map(|value| &**value).collect::<Vec<_>>())
    }

    fn each(&mut self, each: &'a Each) -> Result<Value> {
        let (list, path, values) =
            (self.eval(&each.list)?, self.eval(&each.attribute)?, self.arguments(&each.arguments)?);
        let mut arguments: Vec<&Value> = [&NULL].into_iter().chain(values.iter().map(|value| &**value)).collect();
        let mut results = Vec::new();
        for item in items_of(&list)? {
            arguments[0] = operators::attribute(&mut self.context.meter, item, &path)?;
            let result = match each.function {
                Some(function) => Cow::Owned(function.call(&mut self.context, &arguments)?),
                None => Cow::Borrowed(arguments[0]),
            };
            let kept = match each.keep {
                None => result,
                Some(wanted) if is_truthy(&result) == wanted => Cow::Borrowed(item),
                Some(_) => continue,
            };
            self.context.meter.values(1)?;
            results.push(self.context.meter.own(kept)?);
        }
        Ok(results.into())
    }
}

pub(super) fn keeps(keep: Keep, value: &Value) -> bool {
    match keep {
        Keep::Truthy => is_truthy(value),
        Keep::Falsy => !is_truthy(value),
        Keep::Present => !value.is_null(),
    }
}

fn available(text: Option<String>, what: &str) -> Result<Value> {
    text.map_or_else(|| invalid(format!("{what} are not available here")), |text| Ok(text.into()))
}
