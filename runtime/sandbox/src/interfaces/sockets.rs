//! Implements `wasi:sockets` by refusing it. Any attempt to create a socket or resolve a name fails the node.

use runnel_types::Code;
use wasmtime::component::Linker;

use super::wasi;
use crate::call::Stop;
use crate::store_data::StoreData;

pub(super) fn add_to_linker(linker: &mut Linker<StoreData>) -> wasmtime::Result<()> {
    for (interface, function) in [
        ("sockets/tcp-create-socket", "create-tcp-socket"),
        ("sockets/udp-create-socket", "create-udp-socket"),
        ("sockets/ip-name-lookup", "resolve-addresses"),
    ] {
        linker.instance(&wasi(interface))?.func_new(function, move |_, _, _, _| {
            let message = format!(
                "the node called `{function}`, but nodes have no sockets; \
                 send requests through wasi:http and grant their hosts in `allow.http`"
            );
            Err(Stop::failed(Code::PERMISSION_DENIED, message).into())
        })?;
    }
    Ok(())
}
