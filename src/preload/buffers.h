#pragma once

#include <array>
#include <climits>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <span>
#include <string_view>

#include "agent/mount_list.h"
#include "agent/wire.h"

/// Text and memory with no allocator.
namespace hither::preload {

using agent::take_until;
using agent::wire::bytes_of;
using agent::wire::room_of;

/// These two stand in for substr(), which needs the C++ library. `at` may be npos.
inline std::string_view before(std::string_view text, std::size_t at) {
  return {text.data(), std::min(at, text.size())};
}
inline std::string_view from(std::string_view text, std::size_t at) {
  text.remove_prefix(std::min(at, text.size()));
  return text;
}

class Decimal {
 public:
  explicit Decimal(std::uint64_t number);
  explicit Decimal(int number) : Decimal(static_cast<std::uint64_t>(number)) {}
  operator std::string_view() const { return {&digits_[first_], digits_.size() - first_}; }

 private:
  std::array<char, 20> digits_{};
  std::size_t first_ = digits_.size();
};

std::uint64_t hash(std::string_view text);

/// Removes the digits that `text` starts with. False if there are none.
bool take_number(std::string_view& text, std::uint64_t& number);

/// Always ends with a NUL. What would make it too long for a path is refused, and leaves it as it was.
class Path {
 public:
  Path() { bytes_[0] = '\0'; }

  /// Only the first part may lie in this path.
  bool assign(std::initializer_list<std::string_view> parts);
  bool append(std::string_view part) { return assign({view(), part}); }

  /// Replaces all before `tail`, which is this path's end or lies outside it.
  bool splice(std::string_view head, std::string_view tail);

  /// After room() has been written.
  void resize(std::size_t size) { bytes_[size_ = size] = '\0'; }
  [[nodiscard]] std::span<char> room() { return {bytes_.data(), bytes_.size() - 1}; }

  [[nodiscard]] const char* c_str() const { return bytes_.data(); }
  [[nodiscard]] std::string_view view() const { return {bytes_.data(), size_}; }

 private:
  std::size_t size_ = 0;
  std::array<char, PATH_MAX> bytes_;
};

/// Zeroed memory from the kernel. Empty if there is none.
class Scratch {
 public:
  explicit Scratch(std::size_t size);
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch();

  explicit operator bool() const { return !room_.empty(); }
  [[nodiscard]] std::span<char> room() const { return room_; }

  template <typename Plain>
  [[nodiscard]] Plain* as() const {
    return reinterpret_cast<Plain*>(room_.data());
  }

 private:
  std::span<char> room_;
};

}  // namespace hither::preload
