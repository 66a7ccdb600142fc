#include "e2e/files.h"

#include <fmt/core.h>
#include <linux/limits.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/xattr.h>

#include <algorithm>
#include <cstring>
#include <sstream>

#include "e2e/process.h"

namespace hither::e2e {
namespace {

/// Anything larger is a sparse file, which its own test reads.
constexpr off_t kLargestDescribed = off_t{1} << 30U;

std::size_t must_count(std::int64_t returned, std::string_view action) {
  return must(returned < 0 ? Result<std::size_t>(fail_with_errno(action))
                           : static_cast<std::size_t>(returned));
}

void describe(const Path& path, const std::string& name, Detail detail, std::string& lines) {
  const Stat status = stat_of(path);
  lines += fmt::format("{} mode {:o}", name, status.st_mode);
  if (!S_ISDIR(status.st_mode) || detail == Detail::kExact) {
    lines += fmt::format(" links {} size {}", status.st_nlink, status.st_size);
  }
  if (detail == Detail::kExact) {
    lines += fmt::format(" inode {} owner {}:{} device {} modified {}.{} changed {}.{}", status.st_ino,
                         status.st_uid, status.st_gid, status.st_rdev, status.st_mtim.tv_sec,
                         status.st_mtim.tv_nsec, status.st_ctim.tv_sec, status.st_ctim.tv_nsec);
  }
  if (S_ISREG(status.st_mode) && status.st_size <= kLargestDescribed) {
    lines += " holds " + summary(get(path));
  } else if (S_ISLNK(status.st_mode)) {
    lines += " -> " + link_target(path);
  }
  for (const std::string& attribute : user_xattrs(path)) {
    lines += fmt::format(" {}={}", attribute, summary(must(get_xattr(path, attribute))));
  }
  lines += '\n';
  if (S_ISDIR(status.st_mode)) {
    for (const std::string& child : names_in(path)) {
      describe(path / child, fmt::format("{}/{}", name, child), detail, lines);
    }
  }
}

Names mount_points() {
  Names points;
  std::istringstream table(must(read_file("/proc/self/mounts")));
  for (std::string line; std::getline(table, line);) {
    std::string source;
    std::istringstream(line) >> source >> points.emplace_back();
  }
  return points;
}

}  // namespace

Result<std::int64_t> sys(std::int64_t returned) {
  if (returned < 0) {
    return fail(errno);
  }
  return returned;
}

Result<Descriptor> try_open(const Path& path, int flags, mode_t mode) {
  return open_file(path.text(), flags, mode);
}

Descriptor must_open(const Path& path, int flags, mode_t mode) { return must(try_open(path, flags, mode)); }

void put(const Path& path, std::string_view bytes) {
  put(must_open(path, O_WRONLY | O_CREAT | O_TRUNC), 0, bytes);
}

void put(const Descriptor& file, std::uint64_t offset, std::string_view bytes) {
  must(write_at(file, offset, bytes));
}

void write_once(const Descriptor& file, std::string_view bytes) {
  EXPECT_EQ(must_count(write(file.get(), bytes.data(), bytes.size()), "write"), bytes.size());
}

std::string get(const Path& path) { return must(read_file(path.text())); }

std::string get(const Descriptor& file, std::uint64_t offset, std::size_t length) {
  std::string bytes(length, '\0');
  bytes.resize(must_count(pread(file.get(), bytes.data(), length, static_cast<off_t>(offset)), "pread"));
  return bytes;
}

void make_folder(const Path& path, mode_t mode) { must_count(mkdir(path, mode), path.text()); }

Names names_in(const Path& folder) { return must(list_folder(folder.text())); }

std::string link_target(const Path& path) {
  std::string target(PATH_MAX, '\0');
  target.resize(must_count(readlink(path, target.data(), target.size()), path.text()));
  return target;
}

bool exists(const Path& path) {
  Stat status{};
  const int returned = lstat(path, &status);
  if (returned != 0 && errno != ENOENT) {
    must_count(returned, path.text());
  }
  return returned == 0;
}

Stat stat_of(const Path& path) {
  Stat status{};
  must_count(lstat(path, &status), path.text());
  return status;
}

Stat stat_of(const Descriptor& file) {
  Stat status{};
  must_count(fstat(file.get(), &status), "fstat");
  return status;
}

mode_t permissions_of(const Path& path) { return stat_of(path).st_mode & ALLPERMS; }

void set_times(const Path& path, timespec time) {
  const std::array<timespec, 2> times{time, time};
  must_count(utimensat(AT_FDCWD, path, times.data(), AT_SYMLINK_NOFOLLOW), path.text());
}

Result<std::int64_t> set_xattr(const Path& path, const std::string& name, std::string_view value, int flags) {
  return sys(lsetxattr(path, name.c_str(), value.data(), value.size(), flags));
}

Result<std::string> get_xattr(const Path& path, const std::string& name) {
  std::string value(XATTR_SIZE_MAX, '\0');
  HITHER_ASSIGN(const std::int64_t size, sys(lgetxattr(path, name.c_str(), value.data(), value.size())));
  return value.substr(0, static_cast<std::size_t>(size));
}

Names user_xattrs(const Path& path) {
  std::string list(XATTR_LIST_MAX, '\0');
  list.resize(must_count(llistxattr(path, list.data(), list.size()), path.text()));
  Names names;
  std::istringstream stream(list);
  for (std::string name; std::getline(stream, name, '\0');) {
    if (name.starts_with("user.")) {
      names.push_back(name);
    }
  }
  std::sort(names.begin(), names.end());
  return names;
}

std::string random_bytes(std::size_t size, std::uint64_t seed) {
  std::string bytes(size + sizeof(seed), '\0');
  char* const start = bytes.data();
  // SplitMix64, because the standard engines are slow without optimisation.
  for (std::size_t offset = 0; offset < size; offset += sizeof(seed)) {
    std::uint64_t word = seed += 0x9e3779b97f4a7c15U;
    word = (word ^ (word >> 30U)) * 0xbf58476d1ce4e5b9U;
    word = (word ^ (word >> 27U)) * 0x94d049bb133111ebU;
    word ^= word >> 31U;
    std::memcpy(start + offset, &word, sizeof(word));
  }
  bytes.resize(size);
  return bytes;
}

std::string summary(std::string_view bytes) {
  return fmt::format("{} bytes #{:x}", bytes.size(), std::hash<std::string_view>()(bytes));
}

std::string numbered(std::string_view prefix, int number) { return fmt::format("{}{}", prefix, number); }

std::string describe_tree(const Path& root, Detail detail) {
  std::string lines;
  describe(root, ".", detail, lines);
  return lines;
}

void detach_mounts_below(const std::string& folder) {
  for (const std::string& point : mount_points()) {
    if (point.starts_with(folder + "/") && umount2(point.c_str(), MNT_DETACH) != 0) {
      run({.words = {"fusermount3", "-uz", point}});
    }
  }
}

bool is_mounted(const Path& point) {
  const Names points = mount_points();
  return std::find(points.begin(), points.end(), point.text()) != points.end();
}

Mapping::Mapping(const Descriptor& file, std::size_t length) {
  void* start = mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0);
  must_count(start == MAP_FAILED ? -1 : 0, "mmap");
  bytes_ = {static_cast<char*>(start), length};
}

Mapping::~Mapping() { munmap(bytes_.data(), bytes_.size()); }

void Mapping::store(std::size_t offset, std::string_view bytes) { bytes.copy(&bytes_[offset], bytes.size()); }

std::string Mapping::load(std::size_t offset, std::size_t length) const { return {&bytes_[offset], length}; }

void Mapping::sync() { must_count(msync(bytes_.data(), bytes_.size(), MS_SYNC), "msync"); }

Result<std::int64_t> copy_range(const Descriptor& from, off_t from_offset, const Descriptor& to,
                                off_t to_offset, std::int64_t length) {
  std::int64_t done = 0;
  for (std::int64_t step = 1; step > 0 && done < length; done += step) {
    HITHER_ASSIGN(step, sys(copy_file_range(from.get(), &from_offset, to.get(), &to_offset,
                                            static_cast<std::size_t>(length - done), 0)));
  }
  return done;
}

}  // namespace hither::e2e
