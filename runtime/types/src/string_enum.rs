//! Enums whose variants are stored and sent as fixed strings.

/// A stored string that is no variant of the enum that its column holds.
#[derive(Debug, thiserror::Error)]
#[error("unknown {enum_name} `{text}`")]
pub struct UnknownVariant {
    /// The name of the enum.
    pub enum_name: &'static str,
    /// The string that was read.
    pub text: String,
}

/// Declares an enum whose variants have fixed strings, which are the same in SQL and in JSON.
#[macro_export]
macro_rules! string_enum {
    ($(#[$meta:meta])* pub enum $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($(#[$doc])* #[serde(rename = $text)] $variant,)+ }

        impl $name {
            /// The strings of all variants, in the order of their declaration.
            pub const NAMES: &[&str] = &[$($text),+];

            /// The string that stands for this variant in the database and in the API.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text,)+ }
            }

            /// The variant that this string stands for, if there is one.
            pub fn parse(text: &str) -> Option<Self> {
                match text { $($text => Some(Self::$variant),)+ _ => None }
            }

            /// Reads a stored string. One that is unknown means that the stored data is damaged.
            pub fn from_column(text: String) -> ::std::result::Result<Self, $crate::UnknownVariant> {
                Self::parse(&text).ok_or($crate::UnknownVariant { enum_name: stringify!($name), text })
            }
        }
    };
}
