#include "audit/files.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <vector>

#include "base/log.h"

namespace hither::audit {
namespace {

/// So many that the endings which logrotate gives, a small number or a date, are never taken for ours.
constexpr std::size_t kDigits = 12;

std::string old_name(std::uint64_t number) { return fmt::format("{}.{:0{}}", kFileName, number, kDigits); }

/// Of the files that Hither has rotated, the oldest first.
std::vector<std::uint64_t> old_numbers(const std::string& folder) {
  std::vector<std::uint64_t> numbers;
  for (const std::string& name : list_folder(folder).value_or(std::vector<std::string>())) {
    std::uint64_t number = 0;
    std::from_chars(name.data() + name.rfind('.') + 1, name.data() + name.size(), number);
    if (name == old_name(number)) {
      numbers.push_back(number);
    }
  }
  return numbers;
}

}  // namespace

Result<void> Files::open() {
  HITHER_TRY(make_folders(folder_));
  HITHER_ASSIGN(Descriptor file, open_file(path(), O_RDWR | O_CREAT | O_APPEND));
  char last = '\n';
  if (const off_t size = lseek(file.get(), 0, SEEK_END); size > 0) {
    HITHER_TRY(read_at(file, static_cast<std::uint64_t>(size - 1), {&last, 1}));
  }
  sync();
  file_ = std::move(file);
  ends_torn_ = last != '\n';
  begun_ = 0;
  return {};
}

Result<void> Files::append(std::string& lines) {
  if (lines.empty()) {
    return {};
  }
  // The rest of a line belongs in the file that has its start, unless that was deleted to make room.
  if (struct stat ours{}; begun_ == 0 || (fstat(file_.get(), &ours) == 0 && ours.st_nlink == 0)) {
    // A log that grows too large is better than none.
    if (const Result<void> rotated = rotate_if_full(); !rotated) {
      log::debug("{}", rotated.error().describe());
    }
  }
  if (std::size_t none = 0; ends_torn_) {
    HITHER_TRY(write("\n", none));
    ends_torn_ = false;
  }
  Result<void> outcome = write(lines, begun_);
  const std::size_t whole = std::string_view(lines).substr(0, begun_).rfind('\n') + 1;
  lines.erase(0, whole);
  begun_ -= whole;
  return outcome;
}

void Files::sync() {
  if (!std::exchange(is_synced_, true) && fdatasync(file_.get()) != 0 && errno != EINVAL) {
    log::warn("{}", fail_with_errno("cannot sync " + path()).error().describe());
  }
}

Result<void> Files::write(std::string_view bytes, std::size_t& written) {
  while (written < bytes.size()) {
    const ssize_t put = TEMP_FAILURE_RETRY(::write(file_.get(), &bytes[written], bytes.size() - written));
    if (put < 0) {
      return fail_with_errno("cannot write " + path());
    }
    written += static_cast<std::size_t>(put);
    is_synced_ = false;
  }
  return {};
}

Result<void> Files::rotate_if_full() {
  struct stat ours{};
  if (fstat(file_.get(), &ours) != 0) {
    return fail_with_errno("cannot examine " + path());
  }
  if (ours.st_nlink == 0) {
    return open();
  }
  if (rotation_.file_size == 0 || static_cast<std::uint64_t>(ours.st_size) < rotation_.file_size) {
    return {};
  }
  // Another program may have renamed it, and not yet said so.
  if (struct stat named{}; stat(path().c_str(), &named) == 0 && named.st_ino == ours.st_ino) {
    const std::vector<std::uint64_t> numbers = old_numbers(folder_);
    const std::string aside = folder_ + "/" + old_name(numbers.empty() ? 1 : numbers.back() + 1);
    if (rename(path().c_str(), aside.c_str()) != 0) {
      return fail_with_errno("cannot rotate " + path());
    }
    remove_oldest();
  }
  return open();
}

void Files::remove_oldest() const {
  const std::vector<std::uint64_t> numbers = old_numbers(folder_);
  for (std::size_t index = 0; index + rotation_.old_files < numbers.size(); ++index) {
    unlink((folder_ + "/" + old_name(numbers[index])).c_str());
  }
}

}  // namespace hither::audit
