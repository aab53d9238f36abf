#pragma once

#include <string>
#include <vector>

#include "tools/people/roster.h"

// As reports.h, for the commands about people.
namespace safius::tools {

std::string render_joined(const Party& party, const std::string& profile, bool json);
std::string render_users(const std::vector<Party>& users, bool json);
std::string render_hosts(const std::vector<Party>& hosts, bool json);
std::string render(const std::vector<Share>& shares, bool json);
std::string render(const std::vector<Incident>& incidents, bool json);

}  // namespace safius::tools
