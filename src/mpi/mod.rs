//! What the MPI standard says of a file: datatypes, views, `external32` and the file pointers.
//!
//! Nothing here knows ROMIO, or calls MPI. A front end supplies MPI's datatype calls as [`Types`].

mod access;
mod datatype;
mod decode;
mod external32;
mod name;
mod nonblocking;
mod queue;
mod shared_pointer;
mod transfer;
mod view;

pub use access::{Call, MpiFile, Positioning};
pub use datatype::{Combiner, Contents, Datatype, Description, Field, Handle, Symbols, Types};
pub use external32::{Encoding, Scalar};
pub use name::ShortPath;
pub use queue::await_all_calls;
pub use shared_pointer::SharedPointer;
pub use view::{Representation, View};
