//! `runnel tag`.

use runnel_server::proto::{
    Tag, TagCreateRequest, TagDeleteRequest, TagGetRequest, TagHistoryRequest, TagListRequest, TagMoveRequest,
    TagUpdateRequest,
};
use serde_json::Value;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{cell, fields, table, version};
use crate::units;

/// Point names such as `production` at versions, with settings of their own
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel tag move orders production v2
  runnel tag move orders production staging
  runnel tag update orders staging --env SHOP_URL=https://test.example.com --var limit=5
  runnel tag history orders production")]
pub enum Command {
    /// List tags
    List {
        /// Only this flow's
        flow: Option<String>,
    },
    /// Show one tag with its overrides
    Get { flow: String, name: String },
    /// Make a custom tag
    Create {
        flow: String,
        name: String,
        /// A version such as v2, or another tag
        #[arg(default_value = "latest")]
        target: String,
    },
    /// Point a tag at another version; new runs follow at once
    Move {
        flow: String,
        name: String,
        /// A version such as v2, or another tag
        target: String,
    },
    /// Delete a custom tag
    Delete { flow: String, name: String },
    /// Change a tag's overrides
    Update(Update),
    /// Show who moved tags, and when
    History {
        flow: String,
        /// Only this tag's
        name: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Update {
    flow: String,
    name: String,
    /// Override one of the tenant's env values; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = units::pair)]
    env: Vec<(String, String)>,
    /// Override one of the flow's variables, with JSON or text; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = units::json_pair)]
    var: Vec<(String, Value)>,
    /// Drop an env override; repeatable
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    unset_env: Vec<String>,
    /// Drop a variable's override; repeatable
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    unset_var: Vec<String>,
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        let describe = |tag: Tag| context.show(&tag, || details(&tag));
        let announce =
            |tag: Tag| context.show(&tag, || format!("{}:{} is now {}.", tag.flow, tag.name, version(tag.version)));
        match self {
            Self::List { flow } => {
                let list = client.call(TagListRequest { flow })?;
                let header = ["FLOW", "TAG", "VERSION", "KIND", "ENV", "VARIABLES"];
                let rows = list.tags.iter().cloned().map(|tag| {
                    let [env, variables] = overrides(&tag);
                    [tag.flow, tag.name, version(tag.version), tag.kind, cell(&env), cell(&variables)]
                });
                context.show(&list, || table(&header, rows, "No tags. The first `runnel deploy` makes some."))
            }
            Self::Get { flow, name } => describe(client.call(TagGetRequest { flow, name })?),
            Self::Create { flow, name, target } => announce(client.call(TagCreateRequest { flow, name, target })?),
            Self::Move { flow, name, target } => announce(client.call(TagMoveRequest { flow, name, target })?),
            Self::Delete { flow, name } => {
                context.confirm(&format!("delete the tag {flow}:{name} and its overrides"))?;
                let done = format!("Deleted {flow}:{name}.");
                context.show(&client.call(TagDeleteRequest { flow, name })?, || done)
            }
            Self::Update(update) => describe(client.call(update.into_request()?)?),
            Self::History { flow, name } => {
                let list = client.call(TagHistoryRequest { flow, name })?;
                let rows = list.history.iter().cloned().map(|it| {
                    [
                        it.created_at,
                        it.tag,
                        it.action,
                        version(it.from_version),
                        version(it.to_version),
                        it.performed_by,
                    ]
                });
                context.show(&list, || table(&["WHEN", "TAG", "ACTION", "FROM", "TO", "BY"], rows, "No changes."))
            }
        }
    }
}

impl Update {
    fn into_request(self) -> Result<TagUpdateRequest> {
        if self.env.is_empty() && self.var.is_empty() && self.unset_env.is_empty() && self.unset_var.is_empty() {
            return Err(Error::usage("nothing to change; give --env, --var, --unset-env or --unset-var"));
        }
        Ok(TagUpdateRequest {
            flow: self.flow,
            name: self.name,
            env: self.env.into_iter().collect(),
            variables_json: Value::from_iter(self.var).to_string(),
            unset_env: self.unset_env,
            unset_variables: self.unset_var,
        })
    }
}

fn overrides(tag: &Tag) -> [String; 2] {
    [&tag.env_override_json, &tag.variables_override_json]
        .map(|json| if json == "{}" { String::new() } else { json.clone() })
}

fn details(tag: &Tag) -> String {
    let [env, variables] = overrides(tag);
    fields([
        ("tag", format!("{}:{}", tag.flow, tag.name)),
        ("version", version(tag.version)),
        ("kind", tag.kind.clone()),
        ("env", env),
        ("variables", variables),
        ("updated", tag.updated_at.clone()),
    ])
}
