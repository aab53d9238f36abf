#pragma once

#include <cstddef>
#include <cstdint>

// The linker's --wrap sends a few of the product's calls to replacements.cc.
namespace safius::sim {

// With their usual buffers, the databases would never start a new log in so short a run.
inline size_t largest_database_buffer_bytes = SIZE_MAX;

}  // namespace safius::sim
