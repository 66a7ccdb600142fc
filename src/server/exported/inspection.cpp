#include "server/exported/inspection.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>
#include <cstring>

#include "fs/extended_attributes.h"
#include "fs/limits.h"
#include "fs/rules.h"
#include "fs/time.h"

namespace hither::server {
namespace {

/// Whatever follows that many counts as one range.
constexpr std::size_t kMostDataRanges = 4096;

/// Calls `read` for the size, and then for the bytes.
template <typename Read>
std::optional<std::string> read_sized(const Read& read) {
  ssize_t length = read(nullptr, 0);
  std::string bytes(static_cast<std::size_t>(std::max<ssize_t>(length, 0)), '\0');
  if (length > 0) {
    length = read(bytes.data(), bytes.size());
  }
  return length < 0 ? std::nullopt : std::optional(bytes.substr(0, static_cast<std::size_t>(length)));
}

void add_attributes(const Found& file, proto::Inode& record) {
  const std::string path = file.path();
  const std::string names = read_sized([&](char* into, std::size_t size) {
                              return listxattr(path.c_str(), into, size);
                            }).value_or("");
  std::size_t total = 0;
  for (const char* name = names.c_str(); name < names.c_str() + names.size(); name += std::strlen(name) + 1) {
    auto value =
        read_sized([&](char* into, std::size_t size) { return getxattr(path.c_str(), name, into, size); });
    if (value && fs::is_supported_attribute(name)) {
      total += std::strlen(name) + value->size();
      if (total > fs::kMaximumAttributeBytes) {
        return;
      }
      fs::put_attribute(record, name, std::move(value));
    }
  }
}

std::uint32_t type_of(const Descriptor& directory, const dirent64& entry) {
  struct stat status{.st_mode = static_cast<mode_t>(DTTOIF(entry.d_type))};
  if (entry.d_type == DT_UNKNOWN) {
    fstatat(directory.get(), static_cast<const char*>(entry.d_name), &status, AT_SYMLINK_NOFOLLOW);
  }
  return status.st_mode & S_IFMT;
}

}  // namespace

std::uint64_t stored_user(uid_t user) { return user == geteuid() ? user | fs::kMounterId : user; }

std::uint64_t stored_group(gid_t group) { return group == getegid() ? group | fs::kMounterId : group; }

uid_t local_user(std::uint64_t stored) {
  return (stored & fs::kMounterId) != 0 ? geteuid() : static_cast<uid_t>(stored);
}

gid_t local_group(std::uint64_t stored) {
  return (stored & fs::kMounterId) != 0 ? getegid() : static_cast<gid_t>(stored);
}

proto::Inode inspect(const Found& file) {
  const struct stat& status = file.status;
  proto::Inode record;
  record.set_mode(status.st_mode);
  record.set_user(stored_user(status.st_uid));
  record.set_group(stored_group(status.st_gid));
  record.set_links(static_cast<std::uint32_t>(status.st_nlink));
  record.set_device(status.st_rdev);
  *record.mutable_accessed() = fs::to_time(status.st_atim);
  *record.mutable_modified() = fs::to_time(status.st_mtim);
  *record.mutable_changed() = fs::to_time(status.st_ctim);
  if (S_ISREG(status.st_mode)) {
    record.set_size(std::min(static_cast<std::uint64_t>(status.st_size), fs::kMaximumFileSize));
  } else if (S_ISLNK(status.st_mode)) {
    std::array<char, fs::kMaximumTargetLength> target;
    const ssize_t length = readlinkat(file.descriptor.get(), "", target.data(), target.size());
    record.set_target(target.data(), static_cast<std::size_t>(std::max<ssize_t>(length, 0)));
    record.set_size(record.target().size());
  }
  add_attributes(file, record);
  return record;
}

std::vector<std::pair<std::uint64_t, std::uint64_t>> data_ranges_of(const Found& file, std::uint64_t size) {
  const Descriptor opened = file.open(O_RDONLY).value_or(Descriptor());
  std::vector<std::pair<std::uint64_t, std::uint64_t>> ranges;
  for (std::uint64_t from = 0; from < size;) {
    const off_t data = lseek(opened.get(), static_cast<off_t>(from), SEEK_DATA);
    if (data < 0 ? errno == ENXIO : std::cmp_greater_equal(data, size)) {
      break;
    }
    const off_t hole =
        data < 0 || ranges.size() == kMostDataRanges ? -1 : lseek(opened.get(), data, SEEK_HOLE);
    ranges.emplace_back(data < 0 ? from : static_cast<std::uint64_t>(data),
                        hole <= data ? size : std::min(static_cast<std::uint64_t>(hole), size));
    from = ranges.back().second;
  }
  return ranges;
}

Result<EntryList> EntryList::read(const Found& directory) {
  EntryList listing;
  if (directory.status.st_nlink == 0) {
    return listing;
  }
  // Its names are of no use if they cannot be looked up.
  HITHER_TRY(check_call(faccessat(directory.descriptor.get(), ".", X_OK, AT_EACCESS)));
  HITHER_ASSIGN(const Descriptor opened, directory.open(O_RDONLY));
  alignas(dirent64) std::array<char, 32 * kKiB> buffer;
  while (true) {
    const ssize_t length = getdents64(opened.get(), buffer.data(), buffer.size());
    HITHER_TRY(check_call(length));
    if (length == 0) {
      return listing;
    }
    for (const char* at = buffer.data(); at < buffer.data() + length;) {
      const auto& entry = *reinterpret_cast<const dirent64*>(at);
      if (const std::string name(static_cast<const char*>(entry.d_name)); fs::check_name(name)) {
        listing.set(name, fs::Child{.type = type_of(opened, entry)});
      }
      at += entry.d_reclen;
    }
  }
}

std::optional<fs::Child> EntryList::find(const std::string& name) const {
  const auto found = entries_.find({fs::cookie_of(name), name});
  return found == entries_.end() ? std::nullopt : std::optional(found->second);
}

void EntryList::set(const std::string& name, std::optional<fs::Child> child) {
  Entries::key_type key{fs::cookie_of(name), name};
  if (const auto old = entries_.extract(key); old && S_ISDIR(old.mapped().type)) {
    --directories_;
  }
  if (child) {
    directories_ += S_ISDIR(child->type) ? 1 : 0;
    entries_.emplace(std::move(key), *child);
  }
}

}  // namespace hither::server
