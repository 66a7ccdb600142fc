#pragma once

#include <sys/types.h>

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "base/result.h"

namespace hither {

/// Owns a file descriptor.
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int number) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor();

  [[nodiscard]] int get() const { return number_; }
  explicit operator bool() const { return number_ >= 0; }

 private:
  int number_ = -1;
};

/// open(2), always with O_CLOEXEC.
Result<Descriptor> open_file(const std::string& path, int flags, mode_t mode = 0600);

/// Fills `into` whole. The file ending first is EIO.
Result<void> read_at(const Descriptor& file, std::uint64_t offset, std::span<char> into);
Result<void> write_at(const Descriptor& file, std::uint64_t offset, std::string_view bytes);

Result<std::string> read_file(const std::string& path);

/// After a crash the file has its old content or the new. Durable on return.
Result<void> replace_file(const std::string& path, std::string_view bytes, mode_t mode = 0600);

/// Makes the folder and any missing parents, private to the user. Durable on return.
Result<void> make_folders(const std::string& path);

Result<void> sync_folder(const std::string& path);

/// The names in a folder, sorted.
Result<std::vector<std::string>> list_folder(const std::string& path);

/// Holds an exclusive flock on the file, made if missing, until closed. EWOULDBLOCK if someone else does.
Result<Descriptor> lock_file(const std::string& path);

}  // namespace hither
