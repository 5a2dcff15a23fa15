//! An expression gives the same result whether its values are parsed or held as text.

use fastrand::Rng;
use runnel_expr::{Evaluator, Expression, Operand, Scope};
use runnel_types::Json;
use serde_json::{Value, json};

struct One<'a>(Operand<'a>);

impl Scope for One<'_> {
    fn get(&self, name: &str) -> Option<Operand<'_>> {
        (name == "t").then(|| self.0.clone())
    }

    fn entropy(&self) -> Vec<u8> {
        Vec::new()
    }
}

/// The forms of expressions, one a line or separated by semicolons. Each `@` stands for another expression.
const FORMS: &str = "@.a; @.rows; @.id; @[0]; @[-1]; @[1.0]; @['q\"']; @[@]; @[1:3]; @[::-2]; @[@:]; @[-2:]; @[::0]
    @ | length; @ | first; @ | last; @ | keys; @ | values; @ | tojson; @ | tojson(1); @ | string; @ | list; @ | sum
    @ | get('a'); @ | get(@, @); @ | default(@); @ | map(attribute='id'); @ | map(attribute='a.0'); @ | map('string')
    @ | select; @ | reject('none'); @ | selectattr('id', 'gt', 297); @ | selectattr('a'); @ | sort; @ | join(',')
    @ is list; @ is object; @ is string; @ is defined; @ is number; @ is true; not @; @ and @; @ or @; @ if @ else @
    @ == @; @ != @; @ < @; @ in @; @ not in @; @ ~ @; @ + @; [@, @]; {'a': @, 'b': @, 'a': @}; {@: 1}";
const LEAVES: &str =
    "t; t.rows; t.map; t.a; t.text; t.long; t.empty; t.mixed; t.mixed; t.none; 1; 2.0; 'a'; 'k7'; []; {}";

fn random_source(rng: &mut Rng, depth: usize) -> String {
    let choices = if depth == 0 { LEAVES } else { FORMS };
    let mut pieces = rng.choice(choices.split([';', '\n']).collect::<Vec<_>>()).unwrap().trim().split('@');
    let first = pieces.next().unwrap().to_owned();
    pieces.fold(first, |source, piece| {
        let depth = rng.usize(..depth);
        format!("{source}({}){piece}", random_source(rng, depth))
    })
}

fn data() -> Value {
    json!({
        "rows": (0..300).map(|id| json!({ "id": id, "a": [id % 2], "name": "x".repeat(40) })).collect::<Value>(),
        "map": (0..200).map(|n| (format!("k{}", 199 - n), json!(n))).collect::<Value>(),
        "a": { "a": [1, 2.0], "q\"": "quoted", "1": "one" },
        "text": "aé\n\"😀",
        "long": "é\"".repeat(5000),
        "empty": { "a": "", "rows": [], "id": {} },
        "mixed": [0, -0.0, 1, 2.0, "a", "", null, true, [], [1, 2], { "a": 1 }, u64::MAX, i64::MIN, 1e300],
    })
}

#[test]
fn text_and_parsed_values_give_the_same_results_and_text_spends_no_more() {
    let parsed = data();
    let shared = Json::object(parsed.as_object().unwrap().iter().map(|(key, value)| (key, value.into())));
    let scopes = [Operand::Borrowed(&parsed), Operand::Lazy((&parsed).into()), Operand::Lazy(shared)].map(One);
    let mut successes = 0;
    for seed in 0..1500 {
        let source = random_source(&mut Rng::with_seed(seed), 3);
        let expression = Expression::compile(&source).unwrap_or_else(|fault| panic!("{source}: {fault}"));
        let [eager, flat, shared] = scopes.each_ref().map(|scope| {
            let mut evaluator = Evaluator::new(scope, 0);
            (evaluator.operand(&expression).map(|value| value.into_json().to_string()), evaluator.spent())
        });
        assert!(flat.0 == eager.0 && shared.0 == eager.0, "{source}");
        assert!(eager.0.is_err() || flat.1.max(shared.1) <= eager.1, "{source}: {} > {}", flat.1, eager.1);
        successes += usize::from(eager.0.is_ok());
    }
    assert!(successes > 700, "{successes}");
}

#[test]
fn reading_part_of_a_large_value_parses_only_that_part() {
    let scope = One(Operand::Lazy(json!({ "zeros": vec![0; 100_000] }).into()));
    let cost = |source: &str| {
        let (expression, mut evaluator) = (Expression::compile(source).unwrap(), Evaluator::new(&scope, 0));
        evaluator.operand(&expression).unwrap();
        evaluator.cost()
    };
    assert!(cost("t.zeros | length") > 200_000, "the first lookup builds the indexes");
    for source in ["t.zeros[99999]", "t.zeros | last", "t.zeros[5:9]", "t.zeros == []", "{'a': [t.zeros]}", "not t"] {
        assert!(cost(source) < 2000, "{source}");
    }
    assert!(cost("t.zeros | sum") > 100_000 * size_of::<Value>(), "a whole parse is charged");
}
