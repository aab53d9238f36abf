#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>
#include <type_traits>

#include "common/bytes.h"

// Fixed byte layouts. Integers and enums are big-endian at their own width, so that encoded keys
// sort as their numbers do.
namespace safius {

template <typename T>
concept Scalar = (std::is_unsigned_v<T> && !std::is_same_v<T, bool>) || std::is_enum_v<T>;

class ByteWriter {
 public:
  ByteWriter() = default;
  explicit ByteWriter(size_t expected_bytes) { out_.reserve(expected_bytes); }

  template <Scalar T>
  ByteWriter& put(T value) {
    std::array<uint8_t, sizeof(T)> bytes;
    for (size_t i = 0; i < sizeof(T); ++i) {
      bytes[i] = static_cast<uint8_t>(static_cast<uint64_t>(value) >> (8 * (sizeof(T) - 1 - i)));
    }
    return append(bytes);
  }
  template <typename Tag, size_t N>
  ByteWriter& put(const FixedBytes<Tag, N>& value) {
    return append(value.view());
  }
  ByteWriter& append(ByteView bytes) { return append(chars_of(bytes)); }
  // Inlined into a new writer, this makes GCC 12 report an overflow that cannot happen.
  [[gnu::noinline]] ByteWriter& append(std::string_view bytes) {
    out_.append(bytes);
    return *this;
  }
  // A 32-bit length, then the bytes.
  ByteWriter& put_sized(std::string_view bytes) {
    return put(static_cast<uint32_t>(bytes.size())).append(bytes);
  }

  size_t size() const { return out_.size(); }
  ByteView view() const { return bytes_of(out_); }
  std::string take() { return std::move(out_); }

 private:
  std::string out_;
};

// Reads hostile bytes. Past the end it yields zeros and remembers, so one check of finished() or
// ok() after the last field covers them all. Views point into the input.
class ByteReader {
 public:
  explicit ByteReader(ByteView input) : rest_(input) {}
  explicit ByteReader(std::string_view input) : rest_(bytes_of(input)) {}

  template <typename T>
  T get() {
    if constexpr (Scalar<T>) {
      uint64_t value = 0;
      for (const uint8_t byte : take(sizeof(T))) value = value << 8 | byte;
      return static_cast<T>(value);
    } else {
      T value;
      const ByteView bytes = take(T::kSize);
      if (ok_) std::memcpy(value.bytes.data(), bytes.data(), T::kSize);
      return value;
    }
  }
  ByteView take(size_t count) {
    ok_ = ok_ && count <= rest_.size();
    if (!ok_) return {};
    const ByteView taken = rest_.first(count);
    rest_ = rest_.subspan(count);
    return taken;
  }
  std::string_view get_sized() { return chars_of(take(get<uint32_t>())); }
  // A 32-bit count that is safe to reserve: fails, giving 0, if it is above `most` or if that many
  // items of at least `item_bytes` cannot follow.
  size_t get_count(size_t item_bytes, size_t most) {
    const size_t count = get<uint32_t>();
    ok_ = ok_ && count <= most && count * item_bytes <= rest_.size();
    return ok_ ? count : 0;
  }

  size_t remaining() const { return ok_ ? rest_.size() : 0; }
  bool ok() const { return ok_; }
  bool finished() const { return ok_ && rest_.empty(); }

 private:
  ByteView rest_;
  bool ok_ = true;
};

}  // namespace safius
