#pragma once

#include <array>
#include <compare>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

namespace safius {

// Small byte strings are std::string, as in Protobuf and LevelDB. Bulk data is a Buffer.
using ByteView = std::span<const uint8_t>;
using MutableBytes = std::span<uint8_t>;

inline ByteView bytes_of(std::string_view text) {
  return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}
inline MutableBytes mutable_bytes_of(std::string& text) {
  return {reinterpret_cast<uint8_t*>(text.data()), text.size()};
}
inline std::string_view chars_of(ByteView bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

std::string to_hex(ByteView bytes);
std::optional<std::string> from_hex(std::string_view hex);
bool is_all_zero(ByteView bytes);

// Owned bytes that start uninitialised.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size) : data_(new uint8_t[size]), size_(size) {}
  Buffer(Buffer&& other) noexcept
      : data_(std::move(other.data_)), size_(std::exchange(other.size_, 0)) {}
  Buffer& operator=(Buffer&& other) noexcept {
    data_ = std::move(other.data_);
    size_ = std::exchange(other.size_, 0);
    return *this;
  }
  static Buffer copy_of(ByteView bytes);

  uint8_t* data() { return data_.get(); }
  const uint8_t* data() const { return data_.get(); }
  size_t size() const { return size_; }
  ByteView view() const { return {data_.get(), size_}; }
  MutableBytes span() { return {data_.get(), size_}; }

 private:
  std::unique_ptr<uint8_t[]> data_;
  size_t size_ = 0;
};

// N bytes with a meaning. `Tag` keeps an address from being passed as a key.
template <typename Tag, size_t N>
struct FixedBytes {
  static constexpr size_t kSize = N;
  std::array<uint8_t, N> bytes{};

  // Empty unless `source` has exactly N bytes.
  static std::optional<FixedBytes> parse(std::string_view source) {
    if (source.size() != N) return std::nullopt;
    FixedBytes value;
    std::memcpy(value.bytes.data(), source.data(), N);
    return value;
  }

  ByteView view() const { return bytes; }
  MutableBytes span() { return bytes; }
  std::string str() const { return std::string(chars_of(bytes)); }
  std::string hex() const { return to_hex(bytes); }

  friend bool operator==(const FixedBytes&, const FixedBytes&) = default;
  friend std::strong_ordering operator<=>(const FixedBytes& a, const FixedBytes& b) {
    return std::memcmp(a.bytes.data(), b.bytes.data(), N) <=> 0;
  }
};

}  // namespace safius

// Hashes every byte: peers choose some of these values, and could make any one word collide.
template <typename Tag, size_t N>
struct std::hash<safius::FixedBytes<Tag, N>> {
  size_t operator()(const safius::FixedBytes<Tag, N>& value) const noexcept {
    return std::hash<std::string_view>()(safius::chars_of(value.view()));
  }
};
