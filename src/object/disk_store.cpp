// An object is written straight under its final name. A draft and a rename would cost a second commit of
// the file system's journal and buy nothing: the name is new, and nothing refers to it until put() returns.

#include "object/disk_store.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <climits>
#include <vector>

#include "base/file.h"
#include "base/formats.h"
#include "object/name.h"

namespace hither::object {
namespace {

constexpr std::string_view kFormatPrefix = "hither objects ";
constexpr unsigned kFormatVersion = formats::kObjects;
constexpr unsigned kShards = 256;

Result<void> check_format(const std::string& folder, std::string_view marker) {
  unsigned format = 0;
  if (marker.starts_with(kFormatPrefix)) {
    marker.remove_prefix(kFormatPrefix.size());
    std::from_chars(marker.data(), marker.data() + marker.size(), format);
  }
  if (format == 0) {
    return fail(EINVAL, folder + " is not a Hither object store; choose another folder");
  }
  if (format > kFormatVersion) {
    return fail(ENOTSUP, fmt::format("{} was written by a newer release of Hither (format {}, and this one "
                                     "reads up to {}); upgrade Hither to open it",
                                     folder, format, kFormatVersion));
  }
  return {};
}

/// Makes every shard now, so that no put has to make and sync one. Also mends a copy of the store that
/// left out its empty folders.
Result<void> make_shards(const std::string& folder) {
  for (unsigned shard = 0; shard < kShards; ++shard) {
    const std::string path = fmt::format("{}/{:02x}", folder, shard);
    if (mkdir(path.c_str(), 0700) != 0 && errno != EEXIST) {
      return fail_with_errno("cannot make the folder " + path);
    }
  }
  return sync_folder(folder);
}

/// An object of many small chunks takes one system call for each IOV_MAX of them.
Result<void> write_parts(const Descriptor& file, const std::string& path,
                         std::span<const std::string_view> parts) {
  std::vector<iovec> vectors;
  for (const std::string_view part : parts) {
    if (!part.empty()) {
      vectors.push_back({.iov_base = const_cast<char*>(part.data()), .iov_len = part.size()});
    }
  }
  for (std::span left(vectors); !left.empty();) {
    const int count = static_cast<int>(std::min<std::size_t>(left.size(), IOV_MAX));
    const ssize_t put = TEMP_FAILURE_RETRY(writev(file.get(), left.data(), count));
    if (put < 0) {
      return fail_with_errno("cannot write " + path);
    }
    auto written = static_cast<std::size_t>(put);
    while (!left.empty() && written >= left.front().iov_len) {
      written -= left.front().iov_len;
      left = left.subspan(1);
    }
    if (written > 0) {
      left.front().iov_base = static_cast<char*>(left.front().iov_base) + written;
      left.front().iov_len -= written;
    }
  }
  return {};
}

class DiskStore final : public Store {
 public:
  explicit DiskStore(std::string folder) : folder_(std::move(folder)) {}

  Result<void> put(const std::string& name, std::span<const std::string_view> parts) override {
    if (!is_valid_name(name)) {
      return invalid_name(name);
    }
    const std::string path = path_of(name);
    HITHER_ASSIGN(const Descriptor file, open_file(path, O_WRONLY | O_CREAT | O_EXCL));
    Result<void> stored = write_parts(file, path, parts);
    if (stored && fdatasync(file.get()) != 0) {
      stored = fail_with_errno("cannot sync " + path);
    }
    if (stored) {
      // POSIX does not promise that syncing a new file makes its name durable. Where it does, this finds
      // nothing left to write.
      stored = sync_folder(shard_of(name));
    }
    if (!stored) {
      unlink(path.c_str());
    }
    return stored;
  }

  Result<std::string> get(const std::string& name, std::uint64_t offset, std::size_t length) override {
    if (!is_valid_name(name)) {
      return unknown_object(name);
    }
    const std::string path = path_of(name);
    const Result<Descriptor> file = open_file(path, O_RDONLY);
    if (!file) {
      return file.error().code == ENOENT ? unknown_object(name) : fail(file.error());
    }
    // Checked first, so that a wrong length allocates nothing.
    struct stat status{};
    if (fstat(file->get(), &status) != 0) {
      return fail_with_errno("cannot read " + path);
    }
    const auto size = static_cast<std::uint64_t>(status.st_size);
    if (offset > size || length > size - offset) {
      return short_object(name);
    }
    std::string bytes(length, '\0');
    if (const Result<void> filled = read_at(*file, offset, bytes); !filled) {
      return fail(filled.error().code, path + ": " + filled.error().describe());
    }
    return bytes;
  }

  Result<void> remove(const std::string& name) override {
    if (!is_valid_name(name)) {
      return {};
    }
    const std::string path = path_of(name);
    if (unlink(path.c_str()) != 0 && errno != ENOENT) {
      return fail_with_errno("cannot remove " + path);
    }
    // The caller forgets the name next, so an object that came back after a power cut would leak.
    return sync_folder(shard_of(name));
  }

  Result<std::uint64_t> free_bytes() override {
    struct statvfs space{};
    if (statvfs(folder_.c_str(), &space) != 0) {
      return fail_with_errno("cannot find the free space in " + folder_);
    }
    return std::uint64_t{space.f_bavail} * space.f_frsize;
  }

 private:
  [[nodiscard]] std::string shard_of(const std::string& name) const {
    return folder_ + "/" + name.substr(0, 2);
  }
  [[nodiscard]] std::string path_of(const std::string& name) const { return shard_of(name) + "/" + name; }

  std::string folder_;
};

}  // namespace

Result<std::unique_ptr<Store>> open_disk_store(const std::string& folder) {
  if (folder.empty()) {
    return fail(EINVAL, "the path of the object store is empty; name a folder");
  }
  HITHER_TRY(make_folders(folder));
  const std::string marker_path = folder + "/format";
  if (const Result<std::string> marker = read_file(marker_path)) {
    HITHER_TRY(check_format(folder, *marker));
  } else if (marker.error().code == ENOENT) {
    HITHER_TRY(replace_file(marker_path, fmt::format("{}{}\n", kFormatPrefix, kFormatVersion)));
  } else {
    return fail(marker.error());
  }
  HITHER_TRY(make_shards(folder));
  return std::make_unique<DiskStore>(folder);
}

}  // namespace hither::object
