#pragma once

#include <nlohmann/json.hpp>
#include <string>
#include <vector>

// The two forms that reports take. Each result ends in a newline.
namespace safius::tools {

using Json = nlohmann::ordered_json;
using Row = std::vector<std::string>;

std::string dump(const Json& report);
Json text_or_null(const std::string& text);
// Every row has as many cells as the first.
std::string table(const std::vector<Row>& rows);

}  // namespace safius::tools
