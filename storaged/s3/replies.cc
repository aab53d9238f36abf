#include "storaged/s3/replies.h"

#include <pugixml.hpp>

#include "common/options.h"
#include "common/text.h"

namespace safius::storaged {
namespace {

constexpr size_t kMostCodeBytes = 64;

Failure bad_listing() { return fail(Errc::kUnavailable, "the service sent a malformed listing"); }

}  // namespace

Result<ListingPage> parse_listing(std::string_view xml, std::string_view prefix,
                                  std::string_view after) {
  pugi::xml_document document;
  if (!document.load_buffer(xml.data(), xml.size())) return bad_listing();
  const pugi::xml_node result = document.child("ListBucketResult");
  const std::string_view is_truncated = result.child_value("IsTruncated");
  if (is_truncated != "true" && is_truncated != "false") return bad_listing();

  ListingPage page;
  if (is_truncated == "true") {
    page.next = result.child_value("NextContinuationToken");
    if (page.next.empty()) return bad_listing();
  }
  for (const pugi::xml_node object : result.children("Contents")) {
    const std::string_view key = object.child_value("Key");
    const Result<uint64_t> bytes = parse_number(object.child_value("Size"));
    if (!bytes || !key.starts_with(prefix) || key <= std::exchange(after, key)) {
      return bad_listing();
    }
    page.objects.push_back({std::string(key), *bytes});
  }
  return page;
}

std::string error_code_in(std::string_view xml) {
  pugi::xml_document document;
  if (!document.load_buffer(xml.data(), xml.size())) return "";
  const std::string_view code = document.child("Error").child_value("Code");
  return printable(code.substr(0, kMostCodeBytes));
}

bool is_whole_range(std::string_view content_range, uint64_t offset, uint64_t wanted,
                    uint64_t bytes) {
  if (bytes == 0 || bytes > wanted) return false;
  const std::string span = fmt::format("bytes {}-{}/", offset, offset + bytes - 1);
  return content_range.starts_with(span) &&
         (bytes == wanted || content_range.substr(span.size()) == std::to_string(offset + bytes));
}

}  // namespace safius::storaged
