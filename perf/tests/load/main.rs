//! The load tool from outside. It is one program, so that all its tests wait side by side.

mod checks;
mod run;
