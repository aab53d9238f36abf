#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "common/result.h"

// Text that people write and read.
namespace safius {

// Makes any bytes safe for a terminal, a log line or JSON: valid UTF-8 stays, and control
// characters and invalid bytes become \xNN.
std::string printable(std::string_view bytes);
// printable(), in single quotes, and cut short past 300 bytes.
std::string quote(std::string_view bytes);

// Without the white space at either end.
std::string_view trim(std::string_view text);
// The parts between separators. A separator at the very end starts no part.
std::vector<std::string_view> split(std::string_view text, char separator);

// "512", "4k", "1G", "1GiB", "1.5T", in any case, in powers of 1024.
Result<uint64_t> parse_size(std::string_view text);
std::string format_size(uint64_t bytes);  // "1.5 GiB"

// "250ms", "15s", "2m", "1h", "7d"; a bare number is seconds.
Result<std::chrono::nanoseconds> parse_duration(std::string_view text);

// Checks the name of a user, share or volume: up to kMaxNameBytes letters, digits, '.', '_' and
// '-', starting with a letter or digit. `what` ("volume") goes into the error.
Status check_name(std::string_view what, std::string_view name);

// A text file as editors save it, to UTF-8 with LF: handles byte-order marks, UTF-16, CRLF and CR.
// Bytes of a legacy code page stay as they are, since a path may be any bytes.
Result<std::string> normalise_text(std::string_view file_bytes);

}  // namespace safius
