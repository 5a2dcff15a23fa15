//! Evaluates the tree of an expression. Values are borrowed from the scope until a new value has to be built.

use std::borrow::Cow;

use runnel_types::{Code, Fault, Timestamp};
use serde_json::{Map, Value, json};

use crate::Expression;
use crate::library::{Context, Function, items_of};
use crate::meter::{BUDGET, EvalError, Result, invalid};
use crate::operators::{self, NULL, is_truthy};
use crate::render::to_text;
use crate::tree::{Comparison, Each, Expr, ShortCircuit};

/// The names that an expression can read. The engine implements this trait for the nodes of a run.
pub trait Scope {
    /// Returns the value of a top-level name. An expression reads `None` as null.
    fn get(&self, name: &str) -> Option<&Value>;

    /// Returns the bytes that `uuid()` derives its ids from. The same bytes give the same ids.
    fn entropy(&self) -> Vec<u8>;

    /// Returns the placeholder that stands for a secret, or `None` if this scope has no secrets.
    fn secret(&self, _name: &str) -> Option<String> {
        None
    }

    /// Returns the resume link of a node, or `None` if this scope has no nodes.
    fn resume_url(&self, _node: &str) -> Option<String> {
        None
    }
}

/// Evaluates expressions in one scope. All evaluations by one evaluator share one budget of time and memory.
///
/// The engine creates an evaluator for each condition or node input, calls [`value`](Self::value) or
/// [`input`](Self::input), and then adds [`spent`](Self::spent) to the work that it counts for the current event.
pub struct Evaluator<'a> {
    pub(super) context: Context<'a>,
    /// The answer that a node was resumed with. While it is set, expressions read it as `input`.
    pub(super) answer: Option<&'a Value>,
    /// The source text of the expression that is being evaluated, for error messages.
    pub(super) source: &'a str,
}

impl<'a> Evaluator<'a> {
    /// Creates an evaluator in which `now()` returns `now`.
    pub fn new(scope: &'a dyn Scope, now: Timestamp) -> Self {
        Self { context: Context::new(scope, now), answer: None, source: "" }
    }

    /// Makes evaluation stop early, once it would take more work than `allowance`. The caller must then ask
    /// [`is_interrupted`](Self::is_interrupted) before it uses a result.
    #[must_use]
    pub fn with_allowance(mut self, allowance: usize) -> Self {
        self.context.meter.set_allowance(allowance);
        self
    }

    /// Returns whether the allowance stopped the evaluation. Its result then means nothing, and it must be repeated
    /// with an allowance of at least [`spent`](Self::spent).
    pub fn is_interrupted(&self) -> bool {
        self.context.meter.is_interrupted()
    }

    /// Evaluates an expression. Fails with `EXPRESSION_ERROR` or `EXPRESSION_LIMIT`.
    pub fn value(&mut self, expression: &'a Expression) -> std::result::Result<Cow<'a, Value>, Fault> {
        self.eval(&expression.0).map_err(|error| self.fault(error))
    }

    /// Returns the work done so far, counted as bytes built or read.
    pub fn spent(&self) -> usize {
        self.context.meter.spent()
    }

    pub(super) fn fault(&self, error: EvalError) -> Fault {
        let source = self.source;
        let fault = match error {
            EvalError::Invalid(why) => Fault::new(Code::EXPRESSION_ERROR, format!("in `{source}`: {why}")),
            EvalError::Exhausted => Fault::new(
                Code::EXPRESSION_LIMIT,
                format!("in `{source}`: it takes more than {} MiB of work; use less data or a `js` node", BUDGET >> 20),
            ),
        };
        fault.with_details(json!({ "expression": source }))
    }

    pub(super) fn eval(&mut self, tree: &'a Expr) -> Result<Cow<'a, Value>> {
        self.context.meter.charge_visits(1)?;
        let scope = self.context.scope;
        let built = match tree {
            Expr::Constant(value) => return Ok(Cow::Borrowed(value)),
            Expr::Name(name) => {
                let answer = self.answer.filter(|_| &**name == "input");
                return Ok(Cow::Borrowed(answer.or_else(|| scope.get(name)).unwrap_or(&NULL)));
            }
            Expr::WithSource(source, inner) => {
                self.source = source;
                return self.eval(inner);
            }
            Expr::Safe(inner) => return self.eval(inner),
            Expr::Member(sides) => return self.member(&sides[0], &sides[1]),
            Expr::Fallback(keep, sides) => {
                let left = self.eval(&sides[0])?;
                return if short_circuits(*keep, &left) { Ok(left) } else { self.eval(&sides[1]) };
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

    /// Evaluates the condition of a conditional and returns the branch that it selects.
    pub(super) fn branch(&mut self, [condition, yes, no]: &'a [Expr; 3]) -> Result<&'a Expr> {
        Ok(if is_truthy(&*self.eval(condition)?) { yes } else { no })
    }

    fn owned(&mut self, tree: &'a Expr) -> Result<Value> {
        let value = self.eval(tree)?;
        self.context.meter.make_owned(value)
    }

    fn member(&mut self, of: &'a Expr, key: &'a Expr) -> Result<Cow<'a, Value>> {
        let (of, key) = (self.eval(of)?, self.eval(key)?);
        let meter = &mut self.context.meter;
        meter.charge_bytes(key.as_str().map_or(0, str::len))?;
        if let (Value::String(text), true) = (&*of, key.is_number()) {
            meter.charge_bytes(text.len())?;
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
            self.context.meter.charge_values(1)?;
            results.push(self.context.meter.make_owned(kept)?);
        }
        Ok(results.into())
    }
}

/// Returns whether `value`, as the left side of `and`, `or` or `default`, is the result of the whole operation.
pub(super) fn short_circuits(keep: ShortCircuit, value: &Value) -> bool {
    match keep {
        ShortCircuit::Truthy => is_truthy(value),
        ShortCircuit::Falsy => !is_truthy(value),
        ShortCircuit::Present => !value.is_null(),
    }
}

fn available(text: Option<String>, what: &str) -> Result<Value> {
    text.map_or_else(|| invalid(format!("{what} are not available here")), |text| Ok(text.into()))
}
