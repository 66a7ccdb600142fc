#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "base/file.h"
#include "support/expect.h"

/// Short ways to use a file system. What returns no Result ends the test on an error.
namespace hither::e2e {

/// Can be handed straight to a system call.
class Path {
 public:
  Path() = default;
  explicit Path(std::string text) : text_(std::move(text)) {}

  Path operator/(std::string_view name) const { return Path(text_ + "/" + std::string(name)); }
  operator const char*() const { return text_.c_str(); }
  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  std::string text_;
};

using Names = std::vector<std::string>;
using Stat = struct stat;

/// What a system call returned, or its errno.
Result<std::int64_t> sys(std::int64_t returned);

Result<Descriptor> try_open(const Path& path, int flags, mode_t mode = 0644);
Descriptor must_open(const Path& path, int flags, mode_t mode = 0644);

/// Makes or truncates the file, writes it and closes it, with no fsync.
void put(const Path& path, std::string_view bytes);
void put(const Descriptor& file, std::uint64_t offset, std::string_view bytes);

/// One write(2), which must be whole.
void write_once(const Descriptor& file, std::string_view bytes);

std::string get(const Path& path);

/// One pread(2).
std::string get(const Descriptor& file, std::uint64_t offset, std::size_t length);

void make_folder(const Path& path, mode_t mode = 0755);
Names names_in(const Path& folder);
std::string link_target(const Path& path);

/// None of these follows a symbolic link.
bool exists(const Path& path);
Stat stat_of(const Path& path);
Stat stat_of(const Descriptor& file);
mode_t permissions_of(const Path& path);
void set_times(const Path& path, timespec time);

Result<std::int64_t> set_xattr(const Path& path, const std::string& name, std::string_view value,
                               int flags = 0);
Result<std::string> get_xattr(const Path& path, const std::string& name);

/// Those of the "user." namespace, sorted.
Names user_xattrs(const Path& path);

/// Incompressible, and the same for the same seed.
std::string random_bytes(std::size_t size, std::uint64_t seed = 1);

/// Size and hash: for comparing bytes that are too many to print.
std::string summary(std::string_view bytes);

/// "`prefix``number`".
std::string numbered(std::string_view prefix, int number);

enum class Detail : std::uint8_t {
  kPortable,  ///< What equal operations leave equal on any file system.
  kExact,     ///< Also inode numbers, owners and times.
};

/// A line for the folder and for everything below it.
std::string describe_tree(const Path& root, Detail detail = Detail::kPortable);

/// Detaches every mount below the folder, live or dead, without touching it.
void detach_mounts_below(const std::string& folder);
bool is_mounted(const Path& point);

/// A shared mapping of the start of a file.
class Mapping {
 public:
  Mapping(const Descriptor& file, std::size_t length);
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;
  ~Mapping();

  void store(std::size_t offset, std::string_view bytes);
  [[nodiscard]] std::string load(std::size_t offset, std::size_t length) const;
  void sync();

 private:
  std::span<char> bytes_;
};

/// copy_file_range(2) until `length` is done or the source ends. Returns how much it copied.
Result<std::int64_t> copy_range(const Descriptor& from, off_t from_offset, const Descriptor& to,
                                off_t to_offset, std::int64_t length);

}  // namespace hither::e2e
