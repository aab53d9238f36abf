#include "lhashd/group/etcd_messages.h"

#include <openssl/evp.h>

#include <nlohmann/json.hpp>

#include "common/options.h"
#include "common/text.h"

namespace safius::lhashd {
namespace {

using nlohmann::json;

std::string to_base64(std::string_view bytes) {
  std::string text((bytes.size() + 2) / 3 * 4 + 1, '\0');
  text.resize(EVP_EncodeBlock(mutable_bytes_of(text).data(), bytes_of(bytes).data(),
                              static_cast<int>(bytes.size())));
  return text;
}

Failure malformed_reply() { return fail(Errc::kUnavailable, "its reply is malformed"); }

// The gateway leaves out whatever is empty, zero or false.
const json& member_of(const json& object, const char* name) {
  static const json kAbsent;
  const auto found = object.find(name);
  return found == object.end() ? kAbsent : *found;
}

std::string_view text_in(const json& object, const char* name) {
  const auto* const text = member_of(object, name).get_ptr<const std::string*>();
  return text == nullptr ? std::string_view() : *text;
}

Result<std::string> bytes_in(const json& object, const char* name) {
  const std::string_view text = text_in(object, name);
  std::string bytes(text.size() / 4 * 3 + 3, '\0');
  const int count = text.empty()
                        ? 0
                        : EVP_DecodeBlock(mutable_bytes_of(bytes).data(), bytes_of(text).data(),
                                          static_cast<int>(text.size()));
  const int padding = text.ends_with("==") ? 2 : text.ends_with('=') ? 1 : 0;
  if (count < padding) return malformed_reply();
  bytes.resize(count - padding);
  return bytes;
}

Result<uint64_t> number_in(const json& object, const char* name) {
  const Result<uint64_t> number = parse_number(text_in(object, name));
  return number ? number : malformed_reply();
}

json parse_shallow(std::string_view text) {
  constexpr int kDeepest = 8;
  const auto keeps = [](int depth, json::parse_event_t, const json&) { return depth <= kDeepest; };
  return json::parse(text, keeps, false);
}

std::string range_of(std::string_view key, std::string_view end) {
  return fmt::format(R"("key":"{}","range_end":"{}")", to_base64(key), to_base64(end));
}

}  // namespace

EtcdTransaction& EtcdTransaction::if_revision(std::string_view key, uint64_t revision) {
  conditions_ += fmt::format(R"({}{{"key":"{}","target":"MOD","mod_revision":"{}"}})",
                             conditions_.empty() ? "" : ",", to_base64(key), revision);
  return *this;
}

EtcdTransaction& EtcdTransaction::if_value(std::string_view key, std::string_view value) {
  conditions_ += fmt::format(R"({}{{"key":"{}","target":"VALUE","value":"{}"}})",
                             conditions_.empty() ? "" : ",", to_base64(key), to_base64(value));
  return *this;
}

EtcdTransaction& EtcdTransaction::add_step(const std::string& step) {
  steps_.append(step_count_++ == 0 ? "" : ",").append(step);
  return *this;
}

EtcdTransaction& EtcdTransaction::put(std::string_view key, std::string_view value) {
  return add_step(fmt::format(R"({{"request_put":{{"key":"{}","value":"{}"}}}})", to_base64(key),
                              to_base64(value)));
}

EtcdTransaction& EtcdTransaction::erase(std::string_view key, std::string_view end) {
  return add_step(fmt::format(R"({{"request_delete_range":{{{}}}}})", range_of(key, end)));
}

EtcdTransaction& EtcdTransaction::read(std::string_view key, std::string_view end, size_t most) {
  return add_step(
      fmt::format(R"({{"request_range":{{{},"limit":"{}"}}}})", range_of(key, end), most));
}

std::string EtcdTransaction::json() const {
  return fmt::format(R"({{"compare":[{}],"success":[{}]}})", conditions_, steps_);
}

Result<EtcdReply> parse_etcd_reply(std::string_view text, size_t steps) {
  const json all = parse_shallow(text);
  EtcdReply reply{.is_done = member_of(all, "succeeded") == true};
  ASSIGN(reply.revision, number_in(member_of(all, "header"), "revision"));
  if (!reply.is_done) return reply;
  for (const json& response : member_of(all, "responses")) {
    std::vector<EtcdRow>& rows = reply.rows.emplace_back();
    for (const json& pair : member_of(member_of(response, "response_range"), "kvs")) {
      EtcdRow& row = rows.emplace_back();
      ASSIGN(row.key, bytes_in(pair, "key"));
      ASSIGN(row.value, bytes_in(pair, "value"));
      ASSIGN(row.revision, number_in(pair, "mod_revision"));
    }
  }
  if (reply.rows.size() != steps) return malformed_reply();
  return reply;
}

std::string parse_etcd_error(std::string_view body) {
  const json all = parse_shallow(body);
  const std::string_view message = text_in(all, "message");
  return quote(message.empty() ? trim(body) : message);
}

}  // namespace safius::lhashd
