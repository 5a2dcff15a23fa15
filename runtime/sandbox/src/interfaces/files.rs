//! `wasi:filesystem`, with no file system behind it.
//!
//! Language runtimes list the folders that they were given as they start, and look whether paths exist. That
//! cannot be told from harmless probing, so it is answered: there is a root, and nothing in it. Opening or changing
//! a path shows that the node wants a file, and fails it by name.

use runnel_types::{Code, Fault};
use wasmtime::component::{Linker, Resource, ResourceType};
use wasmtime_wasi::p2::bindings::filesystem::types::{
    Descriptor, DescriptorFlags, DescriptorStat, DescriptorType, ErrorCode, OpenFlags, PathFlags,
};

use super::wasi;
use crate::call::Stop;
use crate::guest::Guest;

/// No entry of the resource table has this index, so every function that is not replaced here traps on it.
const ROOT: u32 = u32::MAX;
const MAX_SHOWN_BYTES: usize = 256;

type Root = Resource<Descriptor>;

pub(crate) fn refusal(action: &str) -> Fault {
    let message = format!("the node tried to {action}, but nodes have no files; pass data in `with` or use the store");
    Fault::new(Code::PERMISSION_DENIED, message)
}

pub(super) fn add_to_linker(linker: &mut Linker<Guest>) -> wasmtime::Result<()> {
    linker
        .instance(&wasi("filesystem/preopens"))?
        .func_wrap("get-directories", |_, (): ()| Ok((vec![(Root::new_own(ROOT), "/".to_owned())],)))?;

    let mut types = linker.instance(&wasi("filesystem/types"))?;
    types.resource("descriptor", ResourceType::host::<Descriptor>(), |_, _| Ok(()))?;
    types.func_wrap("[method]descriptor.get-type", |_, _: (Root,)| {
        Ok((Ok::<_, ErrorCode>(DescriptorType::Directory),))
    })?;
    types
        .func_wrap("[method]descriptor.get-flags", |_, _: (Root,)| Ok((Ok::<_, ErrorCode>(DescriptorFlags::READ),)))?;
    types.func_wrap("[method]descriptor.stat-at", |_, _: (Root, PathFlags, String)| {
        Ok((Err::<DescriptorStat, _>(ErrorCode::NoEntry),))
    })?;
    types.func_wrap("[method]descriptor.readlink-at", |_, _: (Root, String)| {
        Ok((Err::<String, _>(ErrorCode::NoEntry),))
    })?;
    types.func_wrap(
        "[method]descriptor.open-at",
        |_, (_, _, path, _, _): (Root, PathFlags, String, OpenFlags, DescriptorFlags)| {
            let action = format!("open `/{}`", &path[..path.floor_char_boundary(MAX_SHOWN_BYTES)]);
            Err::<(Result<Root, ErrorCode>,), _>(Stop::Failed(refusal(&action)).into())
        },
    )
}
