//! Thrift's binary and compact protocols, with or without frames. Nothing here knows of HBase, or does I/O.
//!
//! ```text
//! frame            length:i32 message
//! message          header struct
//!
//!                  binary (big-endian)                      compact (varints; signed ones zigzag)
//! header, strict   80 01 00 kind  name  sequence:i32        82 kind<<5|1  sequence  name
//!         old      name  kind:u8  sequence:i32
//! struct           (type:u8 id:i16 value)* 00               (id_step<<4|type [id] value)* 00
//! bytes            length:i32 byte*                         length byte*
//! list, set        type:u8 count:i32 value*                 count<<4|type [count] value*
//! map              type:u8 type:u8 count:i32 (key value)*   count [type<<4|type] (key value)*
//! ```

mod decode;
mod encode;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;
mod token;
mod value;

pub use decode::Decoder;
pub use encode::{ApplicationError, encode};
pub use value::{Fields, Header, MessageKind, Type, Value};
