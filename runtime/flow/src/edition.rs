//! The edition of a flow file, which selects its defaults.

use runnel_types::Code;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::document::{Content, Item, Report};

/// The set of defaults that a flow file asks for with its key `edition`. Later editions compare as greater.
///
/// A snapshot stores it as a number. A run has the edition of its deployment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "u64", try_from = "u64")]
pub enum Edition {
    /// The edition of a file without the key.
    #[default]
    One,
    /// `edition: 2`
    Two,
}

impl Edition {
    /// Returns the tag in which a flow starts another when it names none. `None` stands for the caller's own tag.
    pub fn default_tag(self) -> Option<String> {
        (self < Self::Two).then(|| "latest".to_owned())
    }

    /// Returns whether a webhook that does not set `tag_override` lets its URL choose a tag.
    pub fn default_tag_override(self) -> bool {
        self < Self::Two
    }

    /// Reads the value of `edition`. After a mistake it returns the default, so that the rest of the file is checked.
    pub(crate) fn read(item: &Item, report: &mut Report) -> Self {
        match &item.content {
            Content::Scalar(Value::Number(number)) => {
                number.as_u64().and_then(|number| Self::try_from(number).ok()).unwrap_or_else(|| {
                    let help = "write `edition: 2`; a later edition needs a newer version of Runnel".to_owned();
                    let message = format!("`edition` must be 1 or 2, but is {number}");
                    report.error_with_help(Code::INVALID_VALUE, item.span, message, Some(help));
                    Self::default()
                })
            }
            _ => {
                report.wrong_type(item, "`edition`", "the number 1 or 2, without quotes");
                Self::default()
            }
        }
    }
}

impl From<Edition> for u64 {
    fn from(edition: Edition) -> Self {
        match edition {
            Edition::One => 1,
            Edition::Two => 2,
        }
    }
}

impl TryFrom<u64> for Edition {
    type Error = String;

    fn try_from(number: u64) -> Result<Self, String> {
        match number {
            1 => Ok(Self::One),
            2 => Ok(Self::Two),
            _ => Err(format!("edition {number} needs a newer version of Runnel")),
        }
    }
}
