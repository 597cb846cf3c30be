//! Reads and writes the file formats of import and export. Internal to Terrace.
