//! C libraries are loaded when the benchmark runs, so it compiles without them.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;

/// Declares `Api`, the listed functions of the first of the named libraries that loads, and
/// `api()`, which is `None` if none does.
macro_rules! c_library {
    ($names:expr; $(fn $function:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        struct Api {
            $($function: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        fn api() -> Option<&'static Api> {
            static API: std::sync::OnceLock<Option<Api>> = std::sync::OnceLock::new();
            // SAFETY: these libraries do nothing unsound on loading, the signatures are those of
            // their headers, and a library whose functions are kept is never unloaded.
            let load = |name| unsafe {
                let library = libloading::Library::new(name).ok()?;
                let api = Api { $($function: *library.get(stringify!($function).as_bytes()).ok()?,)* };
                std::mem::forget(library);
                Some(api)
            };
            API.get_or_init(|| $names.into_iter().find_map(load)).as_ref()
        }
    };
}
pub(super) use c_library;

pub fn c_path(path: &Path) -> Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}
