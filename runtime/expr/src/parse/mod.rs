//! Lowers minijinja's syntax tree to this crate's tree, and records every error and every name used on the way.

mod calls;

use std::ops::Range;

use minijinja::machinery::{self, Span, ast};
use runnel_types::{Code, excerpt};
use serde_json::{Number, Value};

use super::tree::{Comparison, Expr, Operator, ShortCircuit};
use super::{Findings, Use, UseKind, library, split};

/// Logic longer than this belongs in a `js` node.
const MAX_BYTES: usize = 16 << 10;

// The parser and the evaluator are recursive. These three limits keep both well within a stack of 2 MiB.
const MAX_TOKENS: usize = 1000;
const MAX_BRACKET_DEPTH: usize = 24;
const MAX_TREE_DEPTH: usize = 100;

/// Compiles one expression without braces, which starts at byte `offset` of the text that holds it.
pub(super) fn expression(source: &str, offset: usize, findings: &mut Findings) -> Expr {
    let offset = offset + source.len() - source.trim_start().len();
    let source = source.trim();
    let whole = offset..offset + source.len();
    if let Err((code, message)) = check_before_parsing(source) {
        return findings.error(code, whole, message, None);
    }
    match machinery::parse_expr(source) {
        Ok(tree) => {
            let tree = Lowering { findings, offset, whole, depth: 0 }.lower(&tree);
            Expr::WithSource(excerpt(source).into(), Box::new(tree))
        }
        Err(error) => {
            let message = format!("cannot read `{}`: {}", excerpt(source), error.detail().unwrap_or("syntax error"));
            findings.error(Code::INVALID_EXPRESSION, whole, message, javascript_hint(source))
        }
    }
}

/// Rejects an expression that is empty, too long, too deeply nested or closes a bracket that is not open. This runs
/// before the parser, whose recursion such input could overflow.
fn check_before_parsing(source: &str) -> Result<(), (Code, String)> {
    let too_complex = |why: String| Err((Code::EXPRESSION_TOO_COMPLEX, format!("{why}; split it over several nodes")));
    if source.is_empty() {
        return Err((Code::INVALID_EXPRESSION, "the expression is empty".to_owned()));
    }
    if source.len() > MAX_BYTES {
        return too_complex(format!("the expression is longer than {MAX_BYTES} bytes"));
    }
    let mut expected = Vec::new();
    for byte in split::outside_quotes(source).map(|at| source.as_bytes()[at]) {
        match byte {
            b'(' => expected.push(b')'),
            b'[' => expected.push(b']'),
            b'{' => expected.push(b'}'),
            b')' | b']' | b'}' if expected.pop() != Some(byte) => {
                let message = format!("cannot read `{}`: `{}` closes nothing", excerpt(source), char::from(byte));
                return Err((Code::INVALID_EXPRESSION, message));
            }
            _ => {}
        }
        if expected.len() > MAX_BRACKET_DEPTH {
            return too_complex(format!("the expression nests more than {MAX_BRACKET_DEPTH} brackets"));
        }
    }
    if machinery::tokenize(source, true, Default::default()).map_while(Result::ok).nth(MAX_TOKENS).is_some() {
        return too_complex(format!("the expression has more than {MAX_TOKENS} words and signs"));
    }
    Ok(())
}

/// Suggests the equivalent of a JavaScript operator that appears in `source`.
fn javascript_hint(source: &str) -> Option<String> {
    let equivalents =
        [("&&", "and"), ("||", "or"), ("===", "=="), ("!==", "!="), ("??", "| default(...)"), ("?.", ".")];
    let (foreign, native) = equivalents.into_iter().find(|(foreign, _)| source.contains(foreign))?;
    Some(format!("write `{native}` for `{foreign}`"))
}

/// The state of lowering one expression.
struct Lowering<'a> {
    findings: &'a mut Findings,
    /// The byte offset of the expression in the text that contains it.
    offset: usize,
    /// The range of the whole expression, for errors that have no narrower range.
    whole: Range<usize>,
    depth: usize,
}

impl Lowering<'_> {
    fn lower(&mut self, tree: &ast::Expr<'_>) -> Expr {
        if self.depth == MAX_TREE_DEPTH {
            let message =
                format!("the expression chains more than {MAX_TREE_DEPTH} operations; split it over several nodes");
            return self.findings.error(Code::EXPRESSION_TOO_COMPLEX, self.whole.clone(), message, None);
        }
        self.depth += 1;
        let lowered = self.lower_within_depth(tree);
        self.depth -= 1;
        lowered
    }

    fn lower_within_depth(&mut self, tree: &ast::Expr<'_>) -> Expr {
        match tree {
            ast::Expr::Var(var) => self.name(var.id, var.span()),
            ast::Expr::Const(constant) => self.constant(&constant.value, constant.span()),
            ast::Expr::GetAttr(get) => self.field(&get.expr, get.name, get.span()),
            ast::Expr::GetItem(get) => match literal_text(&get.subscript_expr) {
                Some(name) => self.field(&get.expr, name, get.span()),
                None => {
                    let sides = self.pair(&get.expr, &get.subscript_expr);
                    self.member(sides)
                }
            },
            ast::Expr::Slice(slice) => {
                let mut arguments = vec![self.lower(&slice.expr)];
                arguments.extend([&slice.start, &slice.stop, &slice.step].map(|bound| self.optional(bound.as_ref())));
                Expr::Call(&library::SUBSEQUENCE, arguments)
            }
            ast::Expr::UnaryOp(unary) => match unary.op {
                ast::UnaryOpKind::Not => Expr::Not(Box::new(self.lower(&unary.expr))),
                ast::UnaryOpKind::Neg => {
                    Expr::Binary(Operator::Subtract, Box::new([Expr::Constant(0.into()), self.lower(&unary.expr)]))
                }
            },
            ast::Expr::BinOp(binary) => self.binary(binary),
            ast::Expr::Compare(chain) => {
                let first = self.lower(&chain.expr);
                let links = chain.ops.iter().map(|link| (comparison(link.op), self.lower(&link.expr))).collect();
                self.compare(first, links)
            }
            ast::Expr::IfExpr(choice) => {
                let (test, yes) = (self.lower(&choice.test_expr), self.lower(&choice.true_expr));
                Expr::Conditional(Box::new([test, yes, self.optional(choice.false_expr.as_ref())]))
            }
            ast::Expr::Filter(filter) => {
                let subject = self.optional(filter.expr.as_ref());
                self.filter(filter.name, self.name_range(filter.span(), filter.name), subject, &filter.args)
            }
            ast::Expr::Test(test) => self.test(test),
            ast::Expr::Call(call) => self.call(call),
            ast::Expr::List(list) => Expr::List(list.items.iter().map(|item| self.lower(item)).collect()),
            ast::Expr::Tuple(tuple) => Expr::List(tuple.items.iter().map(|item| self.lower(item)).collect()),
            ast::Expr::Map(map) => {
                let entries = map.keys.iter().zip(&map.values);
                Expr::Object(entries.map(|(key, value)| (self.lower(key), self.lower(value))).collect())
            }
        }
    }

    fn optional(&mut self, tree: Option<&ast::Expr<'_>>) -> Expr {
        tree.map_or(Expr::Constant(Value::Null), |tree| self.lower(tree))
    }

    fn pair(&mut self, left: &ast::Expr<'_>, right: &ast::Expr<'_>) -> Box<[Expr; 2]> {
        Box::new([self.lower(left), self.lower(right)])
    }

    fn name(&mut self, name: &str, span: Span) -> Expr {
        match name {
            "null" => Expr::Constant(Value::Null),
            "secrets" => {
                let message = "a secret must be named in the file, as in `secrets.API_KEY`".to_owned();
                self.findings.error(Code::INVALID_EXPRESSION, self.range(span), message, None)
            }
            _ => {
                self.record_use(UseKind::Name, name, self.range(span));
                Expr::Name(name.into())
            }
        }
    }

    fn field(&mut self, of: &ast::Expr<'_>, field: &str, span: Span) -> Expr {
        if let ast::Expr::Var(var) = of {
            let range = self.range(var.span()).start..self.range(span).end;
            match var.id {
                "vars" => self.record_use(UseKind::Variable, field, range),
                "env" => self.record_use(UseKind::Env, field, range),
                "secrets" => {
                    self.record_use(UseKind::Secret, field, range);
                    return Expr::Secret(field.into());
                }
                _ => {}
            }
        }
        let of = self.lower(of);
        self.member(Box::new([of, Expr::Constant(field.into())]))
    }

    /// Builds the read of a field or an index. If that continues a path, the path's name is the latest use.
    fn member(&mut self, sides: Box<[Expr; 2]>) -> Expr {
        if let ([of, Expr::Constant(key)], Some(name)) = (&*sides, self.findings.uses.last_mut())
            && is_path(of)
        {
            name.path.push(key.as_str().map_or_else(|| key.to_string(), str::to_owned));
        }
        Expr::Member(sides)
    }

    /// Builds a comparison, and records the constants in it if it tests a path for equality.
    fn compare(&mut self, left: Expr, links: Vec<(Comparison, Expr)>) -> Expr {
        let others = match (&left, &links[..]) {
            (path, [(Comparison::Equal | Comparison::NotEqual, other @ Expr::Constant(_))])
            | (other @ Expr::Constant(_), [(Comparison::Equal | Comparison::NotEqual, path)])
                if is_path(path) =>
            {
                std::slice::from_ref(other)
            }
            (path, [(Comparison::In | Comparison::NotIn, Expr::List(items))]) if is_path(path) => items,
            _ => &[],
        };
        let constant = |other: &Expr| if let Expr::Constant(value) = other { Some(value.clone()) } else { None };
        if let (Some(constants), Some(name)) =
            (others.iter().map(constant).collect::<Option<Vec<_>>>(), self.findings.uses.last_mut())
        {
            name.compared_with.extend(constants);
        }
        Expr::Compare(Box::new(left), links)
    }

    fn constant(&mut self, value: &minijinja::Value, span: Span) -> Expr {
        let number = match value.kind() {
            minijinja::value::ValueKind::Number if value.is_integer() => {
                i128::try_from(value.clone()).ok().and_then(Number::from_i128)
            }
            minijinja::value::ValueKind::Number => f64::try_from(value.clone()).ok().and_then(Number::from_f64),
            minijinja::value::ValueKind::Bool => return Expr::Constant(value.is_true().into()),
            _ => return Expr::Constant(value.as_str().into()),
        };
        number.map(|number| Expr::Constant(number.into())).unwrap_or_else(|| {
            self.findings.error(
                Code::INVALID_EXPRESSION,
                self.range(span),
                "this number does not fit in 64 bits".into(),
                None,
            )
        })
    }

    fn binary(&mut self, binary: &ast::BinOp<'_>) -> Expr {
        use ast::BinOpKind as Kind;
        let sides = self.pair(&binary.left, &binary.right);
        let comparison = match binary.op {
            Kind::ScAnd => return Expr::Fallback(ShortCircuit::Falsy, sides),
            Kind::ScOr => return Expr::Fallback(ShortCircuit::Truthy, sides),
            Kind::Add => return Expr::Binary(Operator::Add, sides),
            Kind::Sub => return Expr::Binary(Operator::Subtract, sides),
            Kind::Mul => return Expr::Binary(Operator::Multiply, sides),
            Kind::Div => return Expr::Binary(Operator::Divide, sides),
            Kind::FloorDiv => return Expr::Binary(Operator::FloorDivide, sides),
            Kind::Rem => return Expr::Binary(Operator::Remainder, sides),
            Kind::Pow => return Expr::Binary(Operator::Power, sides),
            Kind::Concat => return Expr::Binary(Operator::Concat, sides),
            Kind::Eq => Comparison::Equal,
            Kind::Ne => Comparison::NotEqual,
            Kind::Lt => Comparison::Less,
            Kind::Lte => Comparison::LessOrEqual,
            Kind::Gt => Comparison::Greater,
            Kind::Gte => Comparison::GreaterOrEqual,
            Kind::In => Comparison::In,
        };
        let [left, right] = *sides;
        self.compare(left, vec![(comparison, right)])
    }

    fn record_use(&mut self, kind: UseKind, name: &str, range: Range<usize>) {
        self.findings.uses.push(Use {
            kind,
            name: name.to_owned(),
            range,
            path: Vec::new(),
            compared_with: Vec::new(),
        });
    }

    fn range(&self, span: Span) -> Range<usize> {
        self.offset + span.start_offset as usize..self.offset + span.end_offset as usize
    }

    /// Returns the range of `name`, which is the first thing in `span`.
    fn name_range(&self, span: Span, name: &str) -> Range<usize> {
        let start = self.range(span).start;
        start..start + name.len()
    }
}

/// Returns whether the tree is a name followed only by constant fields and indexes.
fn is_path(tree: &Expr) -> bool {
    match tree {
        Expr::Member(sides) => matches!(sides[1], Expr::Constant(_)) && is_path(&sides[0]),
        other => matches!(other, Expr::Name(_)),
    }
}

fn literal_text<'a>(tree: &'a ast::Expr<'_>) -> Option<&'a str> {
    match tree {
        ast::Expr::Const(constant) => constant.value.as_str(),
        _ => None,
    }
}

fn comparison(kind: ast::CompareOpKind) -> Comparison {
    match kind {
        ast::CompareOpKind::Eq => Comparison::Equal,
        ast::CompareOpKind::Ne => Comparison::NotEqual,
        ast::CompareOpKind::Lt => Comparison::Less,
        ast::CompareOpKind::Lte => Comparison::LessOrEqual,
        ast::CompareOpKind::Gt => Comparison::Greater,
        ast::CompareOpKind::Gte => Comparison::GreaterOrEqual,
        ast::CompareOpKind::In => Comparison::In,
        ast::CompareOpKind::NotIn => Comparison::NotIn,
    }
}
