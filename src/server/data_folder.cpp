#include "server/data_folder.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <algorithm>
#include <charconv>
#include <filesystem>

#include "base/formats.h"

namespace hither::server {
namespace {

constexpr std::string_view kFormatPrefix = "hither server folder ";
constexpr unsigned kFormatVersion = formats::kServerFolder;

using Names = std::vector<std::string>;

bool holds(const Names& names, std::string_view name) {
  return std::ranges::find(names, name) != names.end();
}

/// Locks the folder itself, so that nothing is left in one that turns out not to be ours.
Result<Descriptor> lock_folder(const std::string& path) {
  Result<Descriptor> folder = [&]() -> Result<Descriptor> {
    HITHER_TRY(make_folders(path));
    return open_file(path, O_RDONLY | O_DIRECTORY);
  }();
  if (!folder) {
    return fail(folder.error().code,
                folder.error().describe() + "; give --data a folder that you can write to");
  }
  if (flock(folder->get(), LOCK_EX | LOCK_NB) != 0) {
    return errno != EWOULDBLOCK
               ? fail_with_errno("cannot lock " + path)
               : fail(
                     EWOULDBLOCK,
                     fmt::format("another server is already using {}; stop it, or give --data another folder",
                                 path));
  }
  return folder;
}

Result<void> check_format(const std::string& path) {
  HITHER_ASSIGN(const std::string text, read_file(path + "/format"));
  unsigned version = 0;
  if (text.starts_with(kFormatPrefix)) {
    const std::string_view digits = std::string_view(text).substr(kFormatPrefix.size());
    std::from_chars(digits.begin(), digits.end(), version);
  }
  if (version == 0) {
    return fail(ENOTEMPTY,
                fmt::format("{}/format is damaged or not Hither's; restore it from a backup, or give "
                            "--data another folder",
                            path));
  }
  if (version > kFormatVersion) {
    return fail(ENOTSUP,
                fmt::format("{} is from a newer release of Hither (format {}, and this one reads {}); "
                            "upgrade Hither",
                            path, version, kFormatVersion));
  }
  return {};
}

Result<void> claim(const std::string& path, const Names& names) {
  if (holds(names, "backup") && holds(names, "authority.pem")) {
    return fail(
        ENOTEMPTY,
        fmt::format("{0} is a backup; run 'hither restore {0} --data NEW_FOLDER' and serve that", path));
  }
  for (const std::string& name : names) {
    if (name != "lost+found" && !name.starts_with("format.new-")) {
      return fail(ENOTEMPTY,
                  fmt::format("{} holds other files, such as '{}', and is not marked as a server's "
                              "folder; give --data a new or empty folder",
                              path, printable(name)));
    }
  }
  return mark_as_data_folder(path);
}

}  // namespace

Result<net::Authority> DataFolder::open_authority() const {
  HITHER_ASSIGN(const Names names, list_folder(path_));
  const std::string file = path_ + "/authority.pem";
  if (holds(names, "authority.pem")) {
    HITHER_ASSIGN(const std::string text, read_file(file));
    Result<net::Identity> identity = net::Identity::from_pem(text);
    if (!identity) {
      return fail(ENOKEY, fmt::format("{} is damaged ({}); restore it from a backup", file,
                                      identity.error().message));
    }
    return net::Authority(*std::move(identity));
  }
  if (holds(names, "volumes")) {
    return fail(ENOKEY,
                fmt::format("{} is missing although there are volumes, and a new one would lock every "
                            "client out; restore it from a backup",
                            file));
  }
  net::Authority authority = net::Authority::generate();
  HITHER_TRY(replace_file(file, authority.identity().pem()));
  return authority;
}

Result<std::string> DataFolder::server_id() const {
  constexpr std::size_t kIdBytes = 4;
  const std::string file = path_ + "/server-id";
  const Result<std::string> text = read_file(file);
  if (!text && text.error().code != ENOENT) {
    return fail(text.error());
  }
  if (text && text->size() > 2 * kIdBytes) {
    return text->substr(0, 2 * kIdBytes);
  }
  std::string id = to_hex(random_bytes(kIdBytes));
  HITHER_TRY(replace_file(file, id + "\n"));
  return id;
}

std::string DataFolder::lock_name() const {
  struct stat status{};
  const std::string boot = read_file("/proc/sys/kernel/random/boot_id").value_or("");
  if (boot.empty() || fstat(lock_.get(), &status) != 0) {
    return to_hex(random_bytes(sizeof(std::uint64_t)));
  }
  return fmt::format("{} {} {}", boot.substr(0, boot.find('\n')), status.st_dev, status.st_ino);
}

std::string admin_socket_in(const std::string& data_folder) { return data_folder + "/admin.sock"; }

Result<void> mark_as_data_folder(const std::string& path) {
  return replace_file(path + "/format", fmt::format("{}{}\n", kFormatPrefix, kFormatVersion));
}

Result<DataFolder> DataFolder::open(const std::string& path) {
  HITHER_ASSIGN(Descriptor lock, lock_folder(path));
  std::error_code error;
  std::string absolute = std::filesystem::canonical(path, error);
  if (error) {
    return fail(error.value(), fmt::format("cannot resolve {}: {}", path, error.message()));
  }
  HITHER_ASSIGN(const Names names, list_folder(absolute));
  HITHER_TRY(holds(names, "format") ? check_format(absolute) : claim(absolute, names));
  return DataFolder(std::move(absolute), std::move(lock));
}

}  // namespace hither::server
