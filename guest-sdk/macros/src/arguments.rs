//! What stands between the brackets of `#[node(...)]`.

use proc_macro2::TokenStream;
use syn::parse::Parser;
use syn::punctuated::Punctuated;
use syn::{Error, LitStr, Result, Token};

#[derive(Default)]
pub struct Arguments {
    pub name: Option<LitStr>,
    pub ports: Vec<LitStr>,
    pub ports_from: Option<LitStr>,
}

impl Arguments {
    pub fn parse(tokens: TokenStream) -> Result<Self> {
        let mut arguments = Self::default();
        let parser = syn::meta::parser(|meta| {
            if meta.path.is_ident("name") {
                arguments.name = Some(meta.value()?.parse()?);
            } else if meta.path.is_ident("ports_from") {
                arguments.ports_from = Some(meta.value()?.parse()?);
            } else if meta.path.is_ident("ports") {
                let value = meta.value()?;
                let list;
                syn::bracketed!(list in value);
                arguments.ports.extend(Punctuated::<LitStr, Token![,]>::parse_terminated(&list)?);
            } else {
                return Err(meta.error("unknown argument; `#[node]` takes `name`, `ports` and `ports_from`"));
            }
            Ok(())
        });
        parser.parse2(tokens)?;
        arguments.check()?;
        Ok(arguments)
    }

    fn check(&self) -> Result<()> {
        if let Some(name) = self.name.as_ref().filter(|name| !name.value().split('.').all(is_word)) {
            return Err(Error::new(name.span(), "a node's name is lower-case words joined by dots, such as `tax.vat`"));
        }
        for (index, port) in self.ports.iter().enumerate() {
            let problem = match port.value().as_str() {
                "error" => "the port `error` is reserved; return `Err` to take it",
                name if !is_word(name) => "a port's name is one lower-case word, such as `approved`",
                name if self.ports[..index].iter().any(|earlier| earlier.value() == name) => {
                    "this port is listed twice"
                }
                _ => continue,
            };
            return Err(Error::new(port.span(), problem));
        }
        Ok(())
    }
}

fn is_word(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_lowercase())
        && text.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_' || c == '-')
}
