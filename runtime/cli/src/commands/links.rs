//! `runnel links` reads and writes links between entities.

use serde_json::{Value, json};

use super::listing::{self, Paging, entity, given, plain};
use crate::client::Method;
use crate::context::Context;
use crate::error::Result;
use crate::output::count;
use crate::units;

/// Read and write links between things, each written TYPE:ID
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel links upsert task-mirror task:17 task:B-4 --relation mirrors
  runnel links lookup task-mirror task:B-4 --direction reverse
  runnel links delete task-mirror --from task:17")]
pub enum Command {
    /// Link two things, or replace the attributes of their link
    Upsert {
        namespace: String,
        #[arg(value_parser = parse_entity)]
        from: Entity,
        #[arg(value_parser = parse_entity)]
        to: Entity,
        /// What the link means [default: related]
        #[arg(long)]
        relation: Option<String>,
        /// A JSON object, or @FILE
        #[arg(long, value_name = "JSON", value_parser = units::json)]
        attributes: Option<Value>,
    },
    /// List what a thing is linked to
    Lookup {
        namespace: String,
        #[arg(value_parser = parse_entity)]
        from: Entity,
        /// Links that start at it, end at it, or both
        #[arg(long, default_value = "forward", value_parser = ["forward", "reverse", "either"])]
        direction: String,
        /// Only links with this relation
        #[arg(long)]
        relation: Option<String>,
        /// Only things of this type
        #[arg(long, value_name = "TYPE")]
        to_type: Option<String>,
        /// How many to list, up to 200
        #[arg(long, value_name = "N", default_value_t = 200)]
        limit: u32,
    },
    /// Delete the links that match all that is given
    Delete {
        namespace: String,
        /// Only links that start here
        #[arg(long, value_name = "TYPE:ID", value_parser = parse_entity, required_unless_present = "to")]
        from: Option<Entity>,
        /// Only links that end here
        #[arg(long, value_name = "TYPE:ID", value_parser = parse_entity)]
        to: Option<Entity>,
        /// Only links with this relation
        #[arg(long)]
        relation: Option<String>,
    },
    /// List a namespace's links, or without one the namespaces
    List {
        namespace: Option<String>,
        /// Only links that start at this type
        #[arg(long, value_name = "TYPE", requires = "namespace")]
        from_type: Option<String>,
        /// Only links that end at this type
        #[arg(long, value_name = "TYPE", requires = "namespace")]
        to_type: Option<String>,
        /// Only links with this relation
        #[arg(long, requires = "namespace")]
        relation: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show who wrote what, newest first
    Audit {
        namespace: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
}

#[derive(Clone, serde::Serialize)]
pub struct Entity {
    r#type: String,
    id: String,
}

fn parse_entity(text: &str) -> Result<Entity, &'static str> {
    let (kind, id) = text.split_once(':').ok_or("write it as TYPE:ID, such as task:17")?;
    Ok(Entity { r#type: kind.into(), id: id.into() })
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        match self {
            Self::Upsert { namespace, from, to, relation, attributes } => {
                let body = json!({ "from": from, "to": to, "relation": relation, "attributes": attributes });
                let link = context.client()?.rest(Method::POST, &["links", &namespace], &[], Some(&body))?;
                let done = if link["created"] == true { "Created" } else { "Updated" };
                context.print(&link, || format!("{done} link {}.", plain(&link["link_id"])))
            }
            Self::Lookup { namespace, from, direction, relation, to_type, limit } => {
                let mut query = given([("relation", relation), ("to_type", to_type)]);
                query.extend([("type", from.r#type), ("id", from.id)]);
                query.extend([("direction", direction), ("limit", limit.to_string())]);
                let header = ["LINKED", "RELATION", "ATTRIBUTES"];
                listing::show(context, (&["links", &namespace, "lookup"], query, "matches"), header, |far| {
                    [entity(far), plain(&far["relation"]), plain(&far["attributes"])]
                })
            }
            Self::Delete { namespace, from, to, relation } => {
                context.confirm(&format!("delete the matching links in {namespace}"))?;
                let mut query = given([("relation", relation)]);
                query.extend(from.into_iter().flat_map(|end| [("from_type", end.r#type), ("from_id", end.id)]));
                query.extend(to.into_iter().flat_map(|end| [("to_type", end.r#type), ("to_id", end.id)]));
                let answer = context.client()?.rest(Method::DELETE, &["links", &namespace], &query, None)?;
                let deleted = answer["deleted_count"].as_u64().unwrap_or(0);
                context.print(&answer, || format!("Deleted {}.", count(deleted as usize, "link")))
            }
            Self::List { namespace: None, .. } => {
                listing::show(context, (&["links"], Vec::new(), "namespaces"), ["NAMESPACE", "LINKS"], |one| {
                    [plain(&one["namespace"]), plain(&one["link_count"])]
                })
            }
            Self::List { namespace: Some(namespace), from_type, to_type, relation, paging } => {
                let query = paging.query([("left_type", from_type), ("right_type", to_type), ("relation", relation)]);
                let header = ["FROM", "RELATION", "TO", "ATTRIBUTES"];
                listing::show(context, (&["links", &namespace], query, "items"), header, |link| {
                    [entity(&link["from"]), plain(&link["relation"]), entity(&link["to"]), plain(&link["attributes"])]
                })
            }
            Self::Audit { namespace, paging } => {
                listing::audit(context, "links", paging.query([("namespace", namespace)]))
            }
        }
    }
}
