#include "base/file.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <filesystem>

#include "base/bytes.h"

namespace hither {
namespace {

std::string parent_of(const std::string& path) {
  const std::string parent = std::filesystem::path(path).parent_path();
  return parent.empty() ? "." : parent;
}

Result<void> write_new_file(const std::string& path, std::string_view bytes, mode_t mode) {
  HITHER_ASSIGN(const Descriptor file, open_file(path, O_WRONLY | O_CREAT | O_EXCL, mode));
  HITHER_TRY(write_at(file, 0, bytes));
  if (fsync(file.get()) != 0) {
    return fail_with_errno("cannot sync " + path);
  }
  return {};
}

}  // namespace

Descriptor::~Descriptor() {
  if (number_ >= 0) {
    close(number_);
  }
}

Result<Descriptor> open_file(const std::string& path, int flags, mode_t mode) {
  Descriptor file(open(path.c_str(), flags | O_CLOEXEC, mode));
  if (!file) {
    return fail_with_errno("cannot open " + path);
  }
  return file;
}

Result<void> read_at(const Descriptor& file, std::uint64_t offset, std::span<char> into) {
  while (!into.empty()) {
    const ssize_t got =
        TEMP_FAILURE_RETRY(pread(file.get(), into.data(), into.size(), static_cast<off_t>(offset)));
    if (got < 0) {
      return fail_with_errno("cannot read");
    }
    if (got == 0) {
      return fail(EIO, "cannot read: the file is shorter than expected");
    }
    into = into.subspan(static_cast<std::size_t>(got));
    offset += static_cast<std::size_t>(got);
  }
  return {};
}

Result<void> write_at(const Descriptor& file, std::uint64_t offset, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t put =
        TEMP_FAILURE_RETRY(pwrite(file.get(), bytes.data(), bytes.size(), static_cast<off_t>(offset)));
    if (put < 0) {
      return fail_with_errno("cannot write");
    }
    bytes.remove_prefix(static_cast<std::size_t>(put));
    offset += static_cast<std::size_t>(put);
  }
  return {};
}

Result<std::string> read_file(const std::string& path) {
  HITHER_ASSIGN(const Descriptor file, open_file(path, O_RDONLY));
  std::string bytes;
  std::array<char, 16 * kKiB> block{};
  while (true) {
    const ssize_t got = TEMP_FAILURE_RETRY(read(file.get(), block.data(), block.size()));
    if (got < 0) {
      return fail_with_errno("cannot read " + path);
    }
    if (got == 0) {
      return bytes;
    }
    bytes.append(block.data(), static_cast<std::size_t>(got));
  }
}

Result<void> replace_file(const std::string& path, std::string_view bytes, mode_t mode) {
  const std::string draft = path + ".new-" + to_hex(random_bytes(4));
  Result<void> written = write_new_file(draft, bytes, mode);
  if (written && rename(draft.c_str(), path.c_str()) != 0) {
    written = fail_with_errno("cannot replace " + path);
  }
  if (!written) {
    unlink(draft.c_str());
    return written;
  }
  return sync_folder(parent_of(path));
}

Result<void> make_folders(const std::string& path) {
  const std::filesystem::path whole(path);
  std::filesystem::path made;
  std::error_code unknown;
  auto part = whole.begin();
  for (; part != whole.end() && std::filesystem::is_directory(made / *part, unknown); ++part) {
    made /= *part;
  }
  // A process that was killed here may have made the last of those and not synced it. One that it did not
  // make may lie in a folder that cannot be read.
  if (!made.empty()) {
    std::ignore = sync_folder(made / "..");
  }
  for (; part != whole.end(); ++part) {
    made /= *part;
    if (mkdir(made.c_str(), 0700) != 0 &&
        (errno != EEXIST || !std::filesystem::is_directory(made, unknown))) {
      return fail_with_errno("cannot make the folder " + made.string());
    }
    HITHER_TRY(sync_folder(parent_of(made)));
  }
  return {};
}

Result<void> sync_folder(const std::string& path) {
  HITHER_ASSIGN(const Descriptor folder, open_file(path, O_RDONLY | O_DIRECTORY));
  if (fsync(folder.get()) != 0) {
    return fail_with_errno("cannot sync " + path);
  }
  return {};
}

Result<std::vector<std::string>> list_folder(const std::string& path) {
  std::vector<std::string> names;
  std::error_code error;
  for (std::filesystem::directory_iterator next(path, error), end; !error && next != end;
       next.increment(error)) {
    names.push_back(next->path().filename());
  }
  if (error) {
    return fail(error.value(), "cannot list " + path + ": " + error.message());
  }
  std::ranges::sort(names);
  return names;
}

Result<Descriptor> lock_file(const std::string& path) {
  HITHER_ASSIGN(Descriptor file, open_file(path, O_RDWR | O_CREAT));
  if (flock(file.get(), LOCK_EX | LOCK_NB) != 0) {
    return fail_with_errno("cannot lock " + path);
  }
  return file;
}

}  // namespace hither
