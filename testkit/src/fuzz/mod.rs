//! What the fuzz targets run. Each takes any bytes, and panics if a rule is broken.

mod node;
mod pair;
mod parser;
mod script;
mod work;

pub use node::node;
pub use pair::pair;
pub use parser::parser;
pub use work::WorkMeter;
