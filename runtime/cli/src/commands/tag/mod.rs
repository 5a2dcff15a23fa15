//! `runnel tag` manages the tags that point at versions of flows.

mod split;

use runnel_server::proto::{
    Tag, TagCreateRequest, TagDeleteRequest, TagGetRequest, TagHistoryRequest, TagListRequest, TagMoveRequest,
    TagUpdateRequest,
};
use serde_json::Value;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{self, cell, fields, table, version};
use crate::units;

/// Point names such as `production` at versions, with settings of their own
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel tag move orders production v2
  runnel tag move orders production staging
  runnel tag update orders staging --env SHOP_URL=https://test.example.com --var limit=5
  runnel tag split orders production v3=10 --auto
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
    /// Send a share of a tag's new runs to a second version
    Split(split::Split),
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
    /// The webhook requests that it takes, such as 100/1m; 0 lifts the limit
    #[arg(long, value_name = "COUNT/DURATION")]
    rate_limit: Option<String>,
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        let describe = |tag: Tag| context.show(&tag, || details(&tag));
        let announce = |tag: Tag| {
            tag.warnings.iter().for_each(|warning| output::status(&format!("warning: {warning}")));
            context.show(&tag, || format!("{}:{} is now {}.", tag.flow, tag.name, split::versions(&tag)))
        };
        match self {
            Self::List { flow } => {
                let list = client.call(TagListRequest { flow })?;
                let header = ["FLOW", "TAG", "VERSION", "KIND", "ENV", "VARIABLES"];
                let rows = list.tags.iter().cloned().map(|tag| {
                    let ([env, variables], versions) = (overrides(&tag), split::versions(&tag));
                    [tag.flow, tag.name, versions, tag.kind, cell(&env), cell(&variables)]
                });
                context.show(&list, || table(&header, rows, "No tags. The first `runnel deploy` makes some."))
            }
            Self::Get { flow, name } => describe(client.call(TagGetRequest { flow, name })?),
            Self::Create { flow, name, target } => announce(client.call(TagCreateRequest { flow, name, target })?),
            Self::Move { flow, name, target } => announce(client.call(TagMoveRequest { flow, name, target })?),
            Self::Split(split) => announce(client.call(split.into_request())?),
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
                        it.percent.map(|percent| format!("{percent}%")).unwrap_or_default(),
                        it.performed_by,
                        it.note.unwrap_or_default(),
                    ]
                });
                context.show(&list, || {
                    table(&["WHEN", "TAG", "ACTION", "FROM", "TO", "SHARE", "BY", "NOTE"], rows, "No changes.")
                })
            }
        }
    }
}

impl Update {
    fn into_request(self) -> Result<TagUpdateRequest> {
        let overrides = self.env.len() + self.var.len() + self.unset_env.len() + self.unset_var.len();
        if overrides == 0 && self.rate_limit.is_none() {
            return Err(Error::usage("nothing to change; give --env, --var, --unset-env, --unset-var or --rate-limit"));
        }
        Ok(TagUpdateRequest {
            flow: self.flow,
            name: self.name,
            env: self.env.into_iter().collect(),
            variables_json: Value::from_iter(self.var).to_string(),
            unset_env: self.unset_env,
            unset_variables: self.unset_var,
            rate_limit: self.rate_limit,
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
        ("version", split::versions(tag)),
        ("rate limit", tag.rate_limit.clone().unwrap_or_default()),
        ("kind", tag.kind.clone()),
        ("env", env),
        ("variables", variables),
        ("updated", tag.updated_at.clone()),
    ])
}
