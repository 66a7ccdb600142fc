#include "agent/stand_ins.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <cstdlib>

#include "agent/wire.h"

namespace hither::agent {
namespace {

/// The kernel keeps a file's locks in one list, so tokens spread over several directories.
constexpr std::size_t kAnchors = 16;
constexpr int kRemovedAncestors = 8;
constexpr off_t kFirstMark = off_t{1} << 62U;

struct flock lock_for(std::uint64_t number, short type) {
  return {
      .l_type = type, .l_whence = SEEK_SET, .l_start = kFirstMark + static_cast<off_t>(number), .l_len = 1};
}

Result<Descriptor> make_removed(const std::string& folder, std::string_view name, mode_t mode) {
  std::string path = folder + "/.hither-XXXXXX";
  if (mkdtemp(path.data()) == nullptr) {
    return fail_with_errno("cannot make a folder in " + folder);
  }
  bool made = true;
  for (int level = 1; level <= kRemovedAncestors; ++level) {
    path.append("/").append(level == kRemovedAncestors ? name : "d");
    made = made && mkdir(path.c_str(), 0700) == 0;
  }
  Result<Descriptor> directory = made && chmod(path.c_str(), mode) == 0
                                     ? open_file(path, (mode & S_IRUSR) != 0 ? O_RDONLY : O_PATH)
                                     : fail_with_errno("cannot make a folder in " + folder);
  for (; path.size() > folder.size(); path.resize(path.rfind('/'))) {
    rmdir(path.c_str());
  }
  return directory;
}

}  // namespace

Result<void> mark(const Descriptor& description, std::uint64_t number, bool is_write_only) {
  struct flock lock = lock_for(number, is_write_only ? F_WRLCK : F_RDLCK);
  return fcntl(description.get(), F_OFD_SETLK, &lock) == 0 ? Result<void>()
                                                           : fail_with_errno("cannot mark a descriptor");
}

bool sees_mark(const Descriptor& description, std::uint64_t number) {
  struct flock lock = lock_for(number, F_WRLCK);
  return fcntl(description.get(), F_OFD_GETLK, &lock) != 0 || lock.l_type != F_UNLCK;
}

Result<Descriptor> reopen(const Descriptor& file, int flags) {
  return open_file(fmt::format("/proc/self/fd/{}", file.get()), flags);
}

Result<StandIns> StandIns::make(const std::string& fallback_folder) {
  const auto make_in = [](const std::string& folder) -> Result<StandIns> {
    StandIns made;
    made.folder_ = folder;
    while (made.anchors_.size() < kAnchors) {
      Anchor& anchor = made.anchors_.emplace_back();
      HITHER_ASSIGN(anchor.directory, make_removed(folder, "hither", wire::kTokenMode & ALLPERMS));
      fstat(anchor.directory.get(), &anchor.status);
    }
    HITHER_ASSIGN(const Descriptor trial, made.make_token(0));
    if (!made.token_is_open(0) || made.anchor_of(0).status.st_mode != wire::kTokenMode) {
      return fail(ENOTSUP,
                  fmt::format("{} keeps no locks or modes; set XDG_RUNTIME_DIR to a local folder", folder));
    }
    return made;
  };
  for (const char* folder : {"/dev/shm", "/tmp"}) {
    if (Result<StandIns> made = make_in(folder)) {
      return made;
    }
  }
  return make_in(fallback_folder);
}

Result<Descriptor> StandIns::make_token(std::uint64_t number) const {
  Descriptor token(openat(anchor_of(number).directory.get(), ".", O_RDONLY | O_CLOEXEC));
  if (!token) {
    return fail(errno == EMFILE ? ENFILE : errno);
  }
  HITHER_TRY(mark(token, number));
  return token;
}

bool StandIns::token_is_open(std::uint64_t number) const {
  return sees_mark(anchor_of(number).directory, number);
}

bool StandIns::is_token(const Descriptor& unknown, const struct stat& status, std::uint64_t number) const {
  const struct stat& anchor = anchor_of(number).status;
  return status.st_dev == anchor.st_dev && status.st_ino == anchor.st_ino && !sees_mark(unknown, number) &&
         token_is_open(number);
}

Result<Descriptor> StandIns::make_directory(std::string_view name) const {
  return make_removed(folder_, name, 0111);  // If it could be read, it would look empty.
}

}  // namespace hither::agent
