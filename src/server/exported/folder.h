#pragma once

#include <sys/stat.h>

#include <span>
#include <string>

#include "base/file.h"

namespace hither::server {

/// A file of any type, held with O_PATH. Whatever is done through it reaches that file, whatever has become
/// of its name.
struct Found {
  Descriptor descriptor;
  struct stat status{};
  std::string
      identity;  ///< Outlasts renames and restarts, and differs for a later file with the same number.

  [[nodiscard]] std::uint32_t type() const { return status.st_mode & S_IFMT; }

  /// For the calls that take no such descriptor. For a symbolic link it leads to the link itself.
  [[nodiscard]] std::string path() const;

  Result<void> update_status();

  /// EINVAL unless it is a regular file or a directory, since opening anything else has effects.
  [[nodiscard]] Result<Descriptor> open(int flags) const;
};

/// The only way into an exported folder. It follows no symbolic link and never steps upwards, and the kernel
/// checks both in the same call that opens. Thread-safe.
class Folder {
 public:
  static Result<Folder> open(const std::string& path);

  /// With no names, the folder itself.
  [[nodiscard]] Result<Found> find(std::span<const std::string_view> names) const;
  [[nodiscard]] Result<Found> find_in(const Found& directory, std::string_view name) const;

  /// Another hold on a file that has been found.
  [[nodiscard]] Result<Found> find_again(const Descriptor& file) const;

  /// Of the file system that the folder itself is on.
  [[nodiscard]] Result<void> sync() const;
  [[nodiscard]] const Descriptor& top() const { return top_; }

 private:
  Folder(Descriptor top, dev_t device) : top_(std::move(top)), device_(device) {}

  [[nodiscard]] Result<Found> identify(Descriptor file) const;

  Descriptor top_;
  dev_t device_;
};

/// Whether the error says that the file is not there, as against that it cannot be reached just now.
inline bool is_absence(const Error& error) {
  return error.code == ENOENT || error.code == ENOTDIR || error.code == ELOOP || error.code == ESTALE;
}

/// The errno of a system call that returned a negative number.
inline Result<void> check_call(std::int64_t returned) { return returned < 0 ? fail(errno) : Result<void>(); }

}  // namespace hither::server
