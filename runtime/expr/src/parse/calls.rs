//! Resolves functions, filters and tests, and matches their arguments to their parameters.

use std::ops::Range;

use minijinja::machinery::ast::{self, CallArg};
use runnel_types::{Code, hint};
use serde_json::Value;

use super::{Lowering, literal_text};
use crate::UseKind;
use crate::library::{Function, Kind};
use crate::tree::{Each, Expr, Keep};

/// Filters after which the host would no longer recognise a secret's placeholder.
const GARBLING: [&str; 4] = ["b64encode", "sha256", "upper", "lower"];

type Place = Range<usize>;

impl Lowering<'_> {
    pub(super) fn call(&mut self, call: &ast::Call<'_>) -> Expr {
        match &call.expr {
            ast::Expr::Var(var) if var.id == "resume_url" => self.resume_url(self.range(var.span()), &call.args),
            ast::Expr::Var(var) => self.apply(Kind::Function, var.id, self.range(var.span()), None, &call.args),
            // `text.upper()` is `text | upper`. Without the brackets, `upper` is a field like any other.
            ast::Expr::GetAttr(method) => {
                let end = self.range(method.span()).end;
                let subject = self.lower(&method.expr);
                self.filter(method.name, end.saturating_sub(method.name.len())..end, subject, &call.args)
            }
            _ => self.misuse(self.whole.clone(), "only a function can be called".to_owned()),
        }
    }

    pub(super) fn test(&mut self, test: &ast::Spanned<ast::Test<'_>>) -> Expr {
        let subject = self.lower(&test.expr);
        self.apply(Kind::Test, test.name, self.starting(test.span(), test.name), Some(subject), &test.args)
    }

    pub(super) fn filter(&mut self, name: &str, place: Place, subject: Expr, arguments: &[CallArg<'_>]) -> Expr {
        if GARBLING.contains(&name) && holds_secret(&subject) {
            let message = format!("`{name}` would change the placeholder of a secret, not its value");
            let help = "use the secret as it is; for Basic authentication give the `http` node `auth`".to_owned();
            return self.findings.mistake(Code::INVALID_EXPRESSION, place, message, Some(help));
        }
        match name {
            "safe" => {
                self.bind(name, &place, &[], arguments);
                Expr::Safe(Box::new(subject))
            }
            "default" | "d" => self.default(place, subject, arguments),
            "map" => self.map(place, subject, arguments),
            "select" | "reject" | "selectattr" | "rejectattr" => self.select(name, place, subject, arguments),
            // What these give is escaped already, and must not be escaped twice.
            "escape" | "e" | "urlencode" => {
                Expr::Safe(Box::new(self.apply(Kind::Filter, name, place, Some(subject), arguments)))
            }
            _ => self.apply(Kind::Filter, name, place, Some(subject), arguments),
        }
    }

    fn apply(&mut self, kind: Kind, name: &str, place: Place, subject: Option<Expr>, given: &[CallArg<'_>]) -> Expr {
        match self.resolve(kind, name, &place, given) {
            Some((function, arguments)) => Expr::Call(function, subject.into_iter().chain(arguments).collect()),
            None => Expr::Constant(Value::Null),
        }
    }

    fn resolve(
        &mut self,
        kind: Kind,
        name: &str,
        place: &Place,
        given: &[CallArg<'_>],
    ) -> Option<(&'static Function, Vec<Expr>)> {
        let Some(function) = kind.find(name) else {
            let message = format!("unknown {} `{name}`", kind.noun());
            let help = match kind {
                Kind::Function if Kind::Filter.names().any(|filter| filter == name) => {
                    Some(format!("`{name}` is a filter: write `value | {name}`"))
                }
                _ => hint(name, kind.names()),
            };
            self.findings.mistake(kind.unknown_code(), place.clone(), message, help);
            // The arguments may hold mistakes of their own.
            for argument in given {
                self.lower(value_of(argument));
            }
            return None;
        };
        Some((function, self.bind(name, place, function.parameters, given)))
    }

    /// Puts arguments in the order of the parameters, with null for those left out.
    fn bind(&mut self, name: &str, place: &Place, parameters: &[&str], given: &[CallArg<'_>]) -> Vec<Expr> {
        let names: Vec<&str> = parameters.iter().map(|parameter| parameter.trim_end_matches('?')).collect();
        let takes_any = parameters == ["..."];
        let mut bound: Vec<Option<Expr>> = Vec::new();
        bound.resize_with(if takes_any { given.len() } else { names.len() }, || None);
        let mut fits = true;
        for (position, argument) in given.iter().enumerate() {
            let value = self.lower(value_of(argument));
            let position = match argument {
                CallArg::Pos(_) => Some(position),
                CallArg::Kwarg(key, _) => names.iter().position(|name| name == key),
                CallArg::PosSplat(_) | CallArg::KwargSplat(_) => None,
            };
            match position.and_then(|position| bound.get_mut(position)) {
                Some(slot @ None) => *slot = Some(value),
                _ => fits = false,
            }
        }
        if !fits || parameters.iter().zip(&bound).any(|(parameter, slot)| slot.is_none() && !parameter.ends_with('?')) {
            let help = format!("it is called as `{name}({})`", parameters.join(", "));
            self.findings.mistake(
                Code::INVALID_EXPRESSION,
                place.clone(),
                format!("wrong arguments for `{name}`"),
                Some(help),
            );
        }
        bound.into_iter().map(|slot| slot.unwrap_or(Expr::Constant(Value::Null))).collect()
    }

    fn default(&mut self, place: Place, subject: Expr, given: &[CallArg<'_>]) -> Expr {
        let mut arguments = self.bind("default", &place, &["value?", "boolean?"], given).into_iter();
        let fallback = arguments.next().filter(|_| !given.is_empty()).unwrap_or(Expr::Constant("".into()));
        let keep = match arguments.next() {
            Some(Expr::Constant(Value::Bool(true))) => Keep::Truthy,
            Some(Expr::Constant(Value::Bool(false) | Value::Null)) => Keep::Present,
            _ => return self.misuse(place, "the second argument of `default` must be `true` or `false`".to_owned()),
        };
        Expr::Fallback(keep, Box::new([subject, fallback]))
    }

    fn map(&mut self, place: Place, list: Expr, given: &[CallArg<'_>]) -> Expr {
        if let [CallArg::Pos(_), ..] = given {
            return self.each(Kind::Filter, place, list, Expr::Constant(Value::Null), given, None);
        }
        let mut arguments = self.bind("map", &place, &["attribute", "default?"], given);
        let attribute = arguments.remove(0);
        let function = Kind::Filter.find("default");
        Expr::Each(Box::new(Each { list, attribute, function, arguments, keep: None }))
    }

    fn select(&mut self, name: &str, place: Place, list: Expr, given: &[CallArg<'_>]) -> Expr {
        let (attribute, given) = match given {
            _ if !name.ends_with("attr") => (Expr::Constant(Value::Null), given),
            [CallArg::Pos(attribute), rest @ ..] => (self.lower(attribute), rest),
            _ => return self.misuse(place, format!("`{name}` needs the name of a field")),
        };
        self.each(Kind::Test, place, list, attribute, given, Some(name.starts_with("select")))
    }

    fn each(
        &mut self,
        kind: Kind,
        place: Place,
        list: Expr,
        attribute: Expr,
        given: &[CallArg<'_>],
        keep: Option<bool>,
    ) -> Expr {
        let mut each = Each { list, attribute, function: None, arguments: Vec::new(), keep };
        if let Some((first, rest)) = given.split_first() {
            // A name that came with the data would let the data choose what is run.
            let Some(name) = literal_text(value_of(first)) else {
                return self.misuse(place, format!("the name of the {} must be written out in quotes", kind.noun()));
            };
            if let Some((function, arguments)) = self.resolve(kind, name, &place, rest) {
                (each.function, each.arguments) = (Some(function), arguments);
            }
        }
        Expr::Each(Box::new(each))
    }

    fn resume_url(&mut self, place: Place, given: &[CallArg<'_>]) -> Expr {
        if let [CallArg::Pos(argument)] = given
            && let Some(node) = literal_text(argument)
        {
            self.note(UseKind::ResumeUrl, node, self.range(argument.span()));
            return Expr::ResumeUrl(node.into());
        }
        self.misuse(place, "`resume_url` takes a node's id in quotes, as in `resume_url('answer')`".to_owned())
    }

    fn misuse(&mut self, place: Place, message: String) -> Expr {
        self.findings.mistake(Code::INVALID_EXPRESSION, place, message, None)
    }
}

fn value_of<'a, 'source>(argument: &'a CallArg<'source>) -> &'a ast::Expr<'source> {
    let (CallArg::Pos(value) | CallArg::Kwarg(_, value) | CallArg::PosSplat(value) | CallArg::KwargSplat(value)) =
        argument;
    value
}

fn holds_secret(tree: &Expr) -> bool {
    match tree {
        Expr::Secret(_) => true,
        Expr::Binary(_, sides) => sides.iter().any(holds_secret),
        _ => false,
    }
}
