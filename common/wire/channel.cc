#include "common/wire/channel.h"

#include <google/protobuf/message_lite.h>

#include <algorithm>
#include <limits>
#include <vector>

#include "common/codec.h"
#include "common/ids.h"
#include "common/limits.h"
#include "common/metrics/metrics.h"
#include "common/text.h"
#include "common/wire/message.h"

namespace safius {
namespace {

constexpr size_t kPrefixBytes = 16;
constexpr size_t kReadAheadBytes = 32 * kKiB;
constexpr size_t kMaxErrorTextBytes = 4 * kKiB;

bool is_known(Errc code) {
  return (code >= Errc::kInvalid && code <= Errc::kReadOnly) ||
         (code >= Errc::kNotDirectory && code <= Errc::kPastEnd);
}

Status check_size(std::string_view part, size_t bytes, size_t limit) {
  if (bytes <= limit) return {};
  return fail(Errc::kLimit, "oversized frame: its {} has {} bytes, and the limit is {}", part,
              bytes, limit);
}

}  // namespace

std::string encode_error(const Error& error) {
  const std::string_view text = std::string_view(error.message).substr(0, kMaxErrorTextBytes);
  return ByteWriter().put(error.code).append(text).take();
}

Error decode_error(std::string_view header) {
  ByteReader reader(header);
  const auto code = reader.get<Errc>();
  std::string text =
      printable(chars_of(reader.take(std::min(reader.remaining(), kMaxErrorTextBytes))));
  // Only our own thread can have given up; a peer that said so could stop our retries.
  if (code == Errc::kInterrupted) return {Errc::kIo, std::move(text)};
  if (is_known(code)) return {code, std::move(text)};
  return {Errc::kInvalid, fmt::format("an error with the unknown code {}: {}", raw(code), text)};
}

Status check_not_dismissed(const Frame& frame) {
  if (frame.kind != FrameKind::kError || frame.id != 0) return {};
  return fail(Errc::kUnavailable, "the server ended the connection: {}",
              decode_error(frame.header).message);
}

Status Frame::parse(Message& out) const {
  if (kind == FrameKind::kError) return Failure(decode_error(header));
  if (parse_message(header, out)) return {};
  return fail(Errc::kInvalid, "malformed frame: its header is not a {}", out.GetTypeName());
}

Channel::Channel(std::unique_ptr<Stream> stream, size_t max_payload_bytes)
    : stream_(std::move(stream)),
      max_payload_bytes_(max_payload_bytes),
      read_ahead_(kReadAheadBytes) {}

Status Channel::send(FrameKind kind, uint16_t method, uint32_t id, std::string_view header,
                     std::span<const ByteView> payload, Instant deadline) {
  size_t payload_bytes = 0;
  for (const ByteView piece : payload) payload_bytes += piece.size();
  TRY(check_size("header", header.size(), std::numeric_limits<uint32_t>::max()));
  TRY(check_size("payload", payload_bytes, std::numeric_limits<uint32_t>::max()));

  ByteWriter prefix(kPrefixBytes);
  prefix.put(kind).put(uint8_t{0}).put(method).put(id);
  prefix.put(static_cast<uint32_t>(header.size())).put(static_cast<uint32_t>(payload_bytes));
  std::vector<ByteView> pieces(2 + payload.size());
  pieces[0] = prefix.view();
  pieces[1] = bytes_of(header);
  std::copy(payload.begin(), payload.end(), pieces.begin() + 2);

  const std::lock_guard lock(send_mutex_);
  if (send_status_) send_status_ = stream_->write_all(pieces, deadline);
  if (send_status_) metrics::count_sent(payload_bytes);
  return send_status_;
}

Status Channel::await_frame(Instant deadline) {
  if (!unread_.empty()) return {};
  ASSIGN(const size_t count, stream_->read_some(read_ahead_.span(), deadline));
  unread_ = read_ahead_.view().first(count);
  return {};
}

Status Channel::read_exactly(MutableBytes out, Instant deadline) {
  while (!out.empty()) {
    size_t count = 0;
    if (unread_.empty() && out.size() >= kReadAheadBytes) {
      ASSIGN(count, stream_->read_some(out, deadline));
    } else {
      TRY(await_frame(deadline));
      count = std::min(out.size(), unread_.size());
      std::memcpy(out.data(), unread_.data(), count);
      unread_ = unread_.subspan(count);
    }
    out = out.subspan(count);
  }
  return {};
}

Result<Frame> Channel::receive(Instant deadline, const Admit& admit) {
  std::array<uint8_t, kPrefixBytes> prefix;
  TRY(read_exactly(prefix, deadline));
  ByteReader reader(prefix);
  Frame frame;
  frame.kind = reader.get<FrameKind>();
  const auto reserved = reader.get<uint8_t>();
  frame.method = reader.get<uint16_t>();
  frame.id = reader.get<uint32_t>();
  const size_t header_bytes = reader.get<uint32_t>();
  const size_t payload_bytes = reader.get<uint32_t>();

  if (frame.kind < FrameKind::kCall || frame.kind > FrameKind::kNotice) {
    return fail(Errc::kInvalid, "malformed frame: unknown kind {}", raw(frame.kind));
  }
  if (reserved != 0) return fail(Errc::kInvalid, "malformed frame: its second byte is not zero");
  Status fits = check_size("header", header_bytes, kMaxFrameHeaderBytes);
  if (fits) fits = check_size("payload", payload_bytes, max_payload_bytes_);
  if (!fits && frame.kind == FrameKind::kCall) refused_call_ = {frame.method, frame.id};
  TRY(fits);
  if (admit) TRY(admit(header_bytes, payload_bytes));

  frame.header.resize(header_bytes);
  TRY(read_exactly(mutable_bytes_of(frame.header), deadline));
  if (payload_bytes > 0) frame.payload = Buffer(payload_bytes);
  TRY(read_exactly(frame.payload.span(), deadline));
  metrics::count_received(payload_bytes);
  return frame;
}

Result<Frame> Channel::receive_reply(CallName call, Instant deadline) {
  ASSIGN(Frame frame, receive(deadline));
  TRY(check_not_dismissed(frame));
  const bool answers = frame.kind == FrameKind::kReply || frame.kind == FrameKind::kError;
  if (!answers || frame.id != call.id || frame.method != call.method) {
    return fail(Errc::kInvalid, "the server sent a frame that does not answer the call");
  }
  return frame;
}

Result<Frame> Channel::round_trip(uint16_t method, const Message& header, Instant deadline) {
  if (++last_id_ == 0) ++last_id_;
  const Status sent =
      send(FrameKind::kCall, method, last_id_, header.SerializeAsString(), {}, deadline);
  if (sent) return receive_reply({method, last_id_}, deadline);

  // A server that hung up may have said why. A deadline in the past reads only what has arrived.
  if (const Result<Frame> last = receive(Instant()); last && last->kind == FrameKind::kError) {
    TRY(check_not_dismissed(*last));
    return Failure(decode_error(last->header));
  }
  return Failure(sent.error());
}

}  // namespace safius
