//! The description of the REST API, held against the routes and against generated requests.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value, json};

use crate::manual::follow;
use crate::support::{Project, Server, repo_path};

const TABLES: &str = "tables:
  kinds:
    soft_delete: true
    audit: true
    columns:
      code: { type: string, unique: true, max_length: 20 }
      size: { type: string, enum: [s, m], default: s }
      qty: { type: int, required: true, min: 0 }
      weight: number
      double: { type: number, computed: row.qty * 2 }
      price: { type: decimal, precision: 2 }
      paid: boolean
      at: datetime
      due: date
      ref: uuid
      extra: json
  spare:
    columns: { a: string }";

/// Aims the general routes at things that exist, and keeps the ones that destroy away from the table in use.
const SETTINGS: &str = r#"
[parameters]
"path.table" = "kinds"
"path.namespace" = "n"
[[operations]]
include-operation-id = ["dropTable", "removeColumn", "addColumn"]
parameters = { "path.table" = "spare" }
"#;

fn description(server: &Server) -> Value {
    server.api("GET", "/api/openapi.json").send().expect(200).json()
}

fn server_with_tables() -> Server {
    let server = Server::start();
    server.deploy_path(Project::empty().with("t.tables.yaml", TABLES).path());
    server
}

/// The paths under `/api` that the source declares routes for.
fn collect_routes(folder: &Path, routes: &mut BTreeSet<String>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            collect_routes(&path, routes);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = std::fs::read_to_string(path).unwrap();
            let calls = ["Route::rest(", "Route::new("].into_iter().flat_map(|start| source.split(start).skip(1));
            let literals =
                calls.filter_map(|call| call.split_once(',')?.1.trim_start().strip_prefix('"')?.split('"').next());
            routes.extend(literals.filter(|route| route.starts_with("/api/")).map(str::to_owned));
        }
    }
}

#[test]
fn every_route_and_method_is_described() {
    let server = Server::start();
    let mut routes = BTreeSet::new();
    collect_routes(&repo_path("runtime/server/src"), &mut routes);
    // These are the dashboard's own, and may change with it.
    routes.retain(|route| !route.starts_with("/api/dashboard/"));
    let description = description(&server);
    let paths = description["paths"].as_object().unwrap();
    let differing: Vec<_> = routes.symmetric_difference(&paths.keys().cloned().collect()).cloned().collect();
    assert!(differing.is_empty(), "declare {differing:?} with `Route::rest`");

    for (path, item) in paths {
        let refusal = server.api("TRACE", &path.replace(['{', '}'], "")).send().expect(405);
        let allowed = refusal.header("allow").unwrap().to_lowercase();
        let allowed: BTreeSet<_> = allowed.split(',').map(str::trim).filter(|method| *method != "head").collect();
        let described = item.as_object().unwrap().keys().map(String::as_str).filter(|key| *key != "parameters");
        assert_eq!(allowed, described.collect(), "the methods of {path}");
    }
}

#[test]
fn only_a_tenants_own_keys_see_its_tables() {
    let server = server_with_tables();
    let own = description(&server);
    let body = &own["paths"]["/api/tables/kinds/rows"]["post"]["requestBody"]["content"]["application/json"]["schema"];
    let new_row = own.pointer(&body["$ref"].as_str().unwrap()[1..]).unwrap();
    assert_eq!(new_row["required"], json!(["qty"]));
    assert_eq!(new_row["properties"]["qty"], json!({"type": ["integer"], "format": "int64", "minimum": 0}));
    assert_eq!(new_row["properties"]["double"], Value::Null);

    server.cli(["tenant", "create", "other"]).ok();
    let (anybody, other) = (server.request("GET", "/api/openapi.json"), server.api("GET", "/api/openapi.json"));
    for request in [anybody, other.header("runnel-tenant", "other")] {
        assert!(!request.send().expect(200).text().contains("/tables/kinds"));
    }
    server.api("GET", "/api/openapi.json").key("wrong").send().expect_error(401, "UNAUTHENTICATED");
}

#[test]
fn schemathesis_finds_no_server_error_and_no_answer_that_differs_from_the_description() {
    let server = server_with_tables();
    server.api("POST", "/api/tables/kinds/rows").json(&json!({"qty": 1, "price": 2.5, "at": 0})).send().expect(201);
    let folder = Project::empty().with("schemathesis.toml", SETTINGS);
    // `submitCall` would send requests to generated URLs, and `readEvents` never ends. Both have tests of their own.
    let script = format!(
        r#". {}
        schemathesis run "$RUNNEL_URL/api/openapi.json" --header "Authorization: Bearer $RUNNEL_KEY" \
            --exclude-operation-id submitCall --exclude-operation-id readEvents \
            --checks not_a_server_error,response_schema_conformance,content_type_conformance \
            --phases fuzzing --max-examples 10 --seed 1 --generation-database none --no-shrink \
            --suppress-health-check all --request-timeout 240 --warnings off --no-color"#,
        repo_path("tools/common.sh").display()
    );
    server.shell(&script).dir(folder.path()).ok();
    let written = server.api("GET", "/api/audit/store").send().expect(200).json();
    assert_ne!(written["items"], json!([]), "the generated requests should have reached the store");
}

#[test]
fn the_page_works_as_written() {
    follow("docs/openapi.md");
}
