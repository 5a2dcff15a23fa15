//! The parts of a chat message, as flow files spell them.

use runnel_sdk::respond;
use runnel_sdk::values::Id;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Plain,
    Markdown,
    Html,
}

impl From<Format> for respond::Format {
    fn from(format: Format) -> Self {
        match format {
            Format::Plain => Self::Plain,
            Format::Markdown => Self::Markdown,
            Format::Html => Self::Html,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, deny_unknown_fields, expecting = "expected a label, {label, value}, or a list of those")]
pub enum Button {
    Label(Id),
    Full { label: Id, value: Id },
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a label, {label, value}, or a list of those")]
pub enum ButtonRow {
    Several(Vec<Button>),
    One(Button),
}

pub fn button_rows(rows: Option<Vec<ButtonRow>>) -> Vec<Vec<respond::Button>> {
    let button = |button| match button {
        Button::Label(Id(label)) => respond::Button { value: label.clone(), label },
        Button::Full { label, value } => respond::Button { label: label.0, value: value.0 },
    };
    let row = |row| match row {
        ButtonRow::Several(buttons) => buttons.into_iter().map(button).collect(),
        ButtonRow::One(only) => vec![button(only)],
    };
    rows.into_iter().flatten().map(row).collect()
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum AttachmentKind {
    Photo,
    Document,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Attachment {
    #[serde(rename = "type")]
    kind: AttachmentKind,
    /// A URL, or the chat service's id of a file.
    source: String,
    caption: Option<String>,
    file_name: Option<String>,
}

impl From<Attachment> for respond::Attachment {
    fn from(Attachment { kind, source, caption, file_name }: Attachment) -> Self {
        let kind = match kind {
            AttachmentKind::Photo => respond::AttachmentKind::Photo,
            AttachmentKind::Document => respond::AttachmentKind::Document,
        };
        Self { kind, source, caption, file_name }
    }
}
