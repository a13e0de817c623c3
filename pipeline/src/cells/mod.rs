//! Cells as text: parsing what a file or a command line spells, and printing JSON.
