#include "tools/cli/people_reports.h"

#include "common/text.h"
#include "tools/cli/report_format.h"
#include "tools/people/dates.h"

namespace safius::tools {
namespace {

const char* state_of(const Party& party) {
  return party.fingerprint.empty() ? "invited" : "joined";
}

const char* name_of(Access access) {
  return access == Access::kOwn ? "own" : access == Access::kWrite ? "write" : "read";
}

std::string or_dash(const std::string& text) { return text.empty() ? "-" : text; }

}  // namespace

std::string render_joined(const Party& party, const std::string& profile, bool json) {
  const char* kind = party.kind == PartyKind::kHost ? "fileserver" : "user";
  if (json) {
    return dump({{"name", party.name},
                 {"kind", kind},
                 {"fingerprint", party.fingerprint},
                 {"profile", printable(profile)}});
  }
  return table({{"Joined as:", fmt::format("{} {}", kind, party.name)},
                {"Fingerprint:", party.fingerprint},
                {"Profile:", profile}});
}

std::string render_users(const std::vector<Party>& users, bool json) {
  Json listed = Json::array();
  std::vector<Row> rows = {{"NAME", "ID", "STATE", "FINGERPRINT"}};
  for (const Party& user : users) {
    listed.push_back({{"name", user.name},
                      {"id", user.user},
                      {"state", state_of(user)},
                      {"fingerprint", text_or_null(user.fingerprint)}});
    rows.push_back(
        {user.name, std::to_string(user.user), state_of(user), or_dash(user.fingerprint)});
  }
  return json ? dump({{"users", listed}}) : table(rows);
}

std::string render_hosts(const std::vector<Party>& hosts, bool json) {
  Json listed = Json::array();
  std::vector<Row> rows = {{"NAME", "STATE", "FINGERPRINT", "YOU TRUST IT UNTIL"}};
  for (const Party& host : hosts) {
    const std::string until = host.trusted_until == 0 ? "" : format_date(host.trusted_until);
    listed.push_back({{"name", host.name},
                      {"state", state_of(host)},
                      {"fingerprint", text_or_null(host.fingerprint)},
                      {"trusted_until", text_or_null(until)}});
    rows.push_back({host.name, state_of(host), or_dash(host.fingerprint), or_dash(until)});
  }
  if (json) return dump({{"fileservers", listed}});
  return hosts.empty() ? "No fileservers. Enrol one with 'safius fileserver invite NAME'.\n"
                       : table(rows);
}

std::string render(const std::vector<Share>& shares, bool json) {
  Json listed = Json::array();
  std::vector<Row> rows = {{"NAME", "KIND", "OWNER", "YOUR ACCESS", "KEY EPOCH", "COMPRESSION"}};
  std::vector<Row> member_rows = {{"MEMBER", "ACCESS"}};
  for (const auto& [filegroup, members] : shares) {
    const char* kind = filegroup.kind == FilegroupKind::kVolume ? "volume" : "share";
    listed.push_back({{"name", filegroup.name},
                      {"kind", kind},
                      {"owner", text_or_null(filegroup.owner)},
                      {"access", name_of(filegroup.access)},
                      {"key_epoch", filegroup.key_epoch},
                      {"compression", safius::name_of(filegroup.codec)}});
    rows.push_back({filegroup.name, kind, or_dash(filegroup.owner), name_of(filegroup.access),
                    std::to_string(filegroup.key_epoch),
                    std::string(safius::name_of(filegroup.codec))});
    for (const Member& member : members) {
      listed.back()["members"].push_back(
          {{"user", member.user}, {"access", name_of(member.access)}});
      member_rows.push_back({member.user, name_of(member.access)});
    }
  }
  if (json) return dump({{"shares", listed}});
  if (shares.empty()) return "Nothing is shared with you yet.\n";
  return table(rows) + (member_rows.size() > 1 ? "\n" + table(member_rows) : "");
}

std::string render(const std::vector<Incident>& incidents, bool json) {
  Json listed = Json::array();
  std::vector<Row> rows = {{"TIME", "USER", "FILESERVER", "REPEATS", "WHAT"}};
  for (const Incident& incident : incidents) {
    const std::string time = format_date(incident.seconds);
    listed.push_back({{"number", incident.number},
                      {"time", time},
                      {"user", text_or_null(incident.user)},
                      {"fileserver", text_or_null(incident.host)},
                      {"key", incident.fingerprint},
                      {"what", incident.what},
                      {"repeats", incident.repeats}});
    rows.push_back({time, or_dash(incident.user), or_dash(incident.host),
                    std::to_string(incident.repeats), incident.what});
  }
  if (json) return dump({{"incidents", listed}});
  return incidents.empty() ? "No incidents.\n" : table(rows);
}

}  // namespace safius::tools
