#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <span>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/os/network.h"
#include "common/result.h"

namespace google::protobuf {
class MessageLite;
}

namespace safius {

using Message = google::protobuf::MessageLite;

enum class FrameKind : uint8_t {
  kCall = 1,
  kReply = 2,
  kError = 3,   // answers a call; its header is an Errc byte and a message
  kNotice = 4,  // in either direction; has no answer
};

// On the wire: kind (1 byte), zero (1), method (2), call id (4), header size (4), payload size (4),
// the Protobuf header, the payload.
struct Frame {
  FrameKind kind = FrameKind::kCall;
  uint16_t method = 0;
  uint32_t id = 0;
  std::string header;
  Buffer payload;

  // Decodes the header, or fails with kInvalid. For a kError frame, gives the peer's error, with
  // its text made printable.
  Status parse(Message& out) const;
};

// Frames over a stream. Any number of threads may send while one receives. After an error the
// channel is of no further use.
class Channel {
 public:
  Channel(std::unique_ptr<Stream> stream, size_t max_payload_bytes);

  // The payload's pieces go to the stream uncopied.
  Status send(FrameKind kind, uint16_t method, uint32_t id, std::string_view header,
              std::span<const ByteView> payload, Instant deadline);
  // Waits until the next frame has begun, so that receive() can give it a deadline of its own.
  Status await_frame(Instant deadline);
  // Hears a frame's sizes before any memory is taken for it. Its error is that of receive().
  using Admit = std::function<Status(size_t header_bytes, size_t payload_bytes)>;
  // kInvalid for a malformed frame and kLimit for an oversized one, before reading its body.
  Result<Frame> receive(Instant deadline, const Admit& admit = {});
  // Sends a call and receives its kReply, for a channel that one thread uses alone. A kError
  // comes back as a frame too: a failed result always means a failed channel.
  Result<Frame> round_trip(uint16_t method, const Message& header, Instant deadline);

  // Names the call that a kError frame answers. Id 0 stands for the whole connection.
  struct CallName {
    uint16_t method = 0;
    uint32_t id = 0;
  };
  // The call that receive() refused as oversized, if it did.
  CallName refused_call() const { return refused_call_; }

  void shutdown() { stream_->shutdown(); }
  std::string peer_name() const { return stream_->peer_name(); }

 private:
  Result<Frame> receive_reply(CallName call, Instant deadline);
  Status read_exactly(MutableBytes out, Instant deadline);

  std::unique_ptr<Stream> stream_;
  size_t max_payload_bytes_;
  std::mutex send_mutex_;
  Status send_status_;  // a failed send may have left half a frame
  Buffer read_ahead_;   // lets one system call fetch a small frame whole
  ByteView unread_;
  uint32_t last_id_ = 0;
  CallName refused_call_;
};

// The header of a kError frame.
std::string encode_error(const Error& error);
// Makes the text printable. Gives kInvalid if the code is not an Errc.
Error decode_error(std::string_view header);

// kUnavailable with the peer's reason, if `frame` is a kError about the whole connection.
Status check_not_dismissed(const Frame& frame);

}  // namespace safius
