// What S3 and etcd send, the names and entries that are kept there, and their URLs.
#include "common/http/url.h"
#include "lhashd/group/etcd_messages.h"
#include "lhashd/group/log_format.h"
#include "storaged/s3/object_names.h"
#include "storaged/s3/replies.h"
#include "storaged/s3/settings.h"
#include "tests/fuzz/target.h"

namespace safius::fuzz {
namespace {

bool check_s3_reply(std::string_view xml) {
  const std::string code = storaged::error_code_in(xml);
  INVARIANT(printable(code) == code);
  const auto page = storaged::parse_listing(xml, "a/", "a/1");
  if (!accepted(page)) return !code.empty();
  std::string last = "a/1";
  for (const storaged::ListedObject& object : page->objects) {
    INVARIANT(object.key.starts_with("a/") && std::exchange(last, object.key) < object.key);
  }
  return true;
}

bool check_object_name(std::string_view key) {
  const auto claim = storaged::ClaimName::parse(key);
  const auto segment = storaged::SegmentName::parse(key);
  INVARIANT(!claim || (claim->key() == key && printable(key) == key));
  INVARIANT(!segment || (segment->key() == key && segment->offset <= UINT32_MAX));
  return claim || segment || storaged::NoticeName::parse(key);
}

bool check_service_url(std::string_view text) {
  const Result<std::string> server = parse_server_url(text);
  const auto bucket = storaged::BucketUrl::parse(text);
  if (accepted(server)) INVARIANT(server->find_first_of("?#@ \\") == std::string::npos);
  if (accepted(bucket)) {
    const storaged::BucketUrl again = sure(storaged::BucketUrl::parse(bucket->str()));
    INVARIANT(again.bucket == bucket->bucket && again.prefix == bucket->prefix);
    INVARIANT(bucket->str().find("/../") == std::string::npos);
  }
  return server || bucket;
}

bool check_etcd_reply(std::string_view json) {
  const std::string error = lhashd::parse_etcd_error(json);
  INVARIANT(printable(error) == error);
  const auto reply = lhashd::parse_etcd_reply(json, 2);
  INVARIANT(!accepted(reply) || reply->rows.size() == (reply->is_done ? 2 : 0));
  return reply.has_value();
}

bool check_log_entry(std::string_view plaintext) {
  const auto pieces = lhashd::decode_pieces(plaintext);
  if (!accepted(pieces)) return false;
  for (const lhashd::Piece& piece : *pieces) {
    lhashd::Batch batch;
    if (!accepted(lhashd::decode_batch(piece.bytes, batch))) return false;
    INVARIANT(lhashd::encode_batch(batch) == piece.bytes);
  }
  return true;
}

std::string sample_log_entry() {
  lhashd::Batch batch;
  batch.put("key", "value");
  batch.erase("other");
  return ByteWriter().put(uint16_t{0x0103}).put_sized(lhashd::encode_batch(batch)).take();
}

}  // namespace

Target services_target() {
  return {
      {check_s3_reply,
       {"<?xml version=\"1.0\"?><ListBucketResult><IsTruncated>true</IsTruncated>"
        "<NextContinuationToken>t&amp;</NextContinuationToken><Contents><Key>a/2</Key><Size>7</"
        "Size>"
        "</Contents><Contents><Key>a/3</Key><Size>0</Size></Contents></ListBucketResult>",
        "<Error><Code>SlowDown</Code></Error>"}},
      {check_object_name,
       {storaged::ClaimName{7, std::string(32, 'a')}.key(), storaged::SegmentName{9, 100}.key()}},
      {check_service_url, {"https://[::1]:2379/", "s3://bucket/a/b.c/"}},
      {check_etcd_reply,
       {R"({"header":{"revision":"5"},"succeeded":true,"responses":[{"response_put":{}},)"
        R"({"response_range":{"kvs":[{"key":"YQ==","value":"YWI=","mod_revision":"4"}]}}]})",
        R"({"header":{"revision":"5"},"message":"no leader"})"}},
      {check_log_entry, {sample_log_entry()}},
  };
}

}  // namespace safius::fuzz
