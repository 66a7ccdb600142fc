#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <memory>

#include "base/bytes.h"
#include "base/file.h"
#include "hither/publish.h"
#include "sdk/failure.h"

namespace hither::sdk {
namespace {

Result<std::size_t> read_some(int descriptor, std::span<char> into, const std::string& what) {
  const ssize_t got = TEMP_FAILURE_RETRY(read(descriptor, into.data(), into.size()));
  if (got < 0) {
    return fail_with_errno("cannot read " + what);
  }
  return static_cast<std::size_t>(got);
}

/// At the end of a regular file, checks that it is still as it was when it was opened.
Result<std::size_t> read_steady(const Descriptor& file, const struct stat& opened, std::span<char> into,
                                const std::string& what) {
  Result<std::size_t> got = read_some(file.get(), into, what);
  struct stat now{};
  if (got && *got == 0 && S_ISREG(opened.st_mode) && fstat(file.get(), &now) == 0 &&
      (now.st_size != opened.st_size || now.st_mtim.tv_sec != opened.st_mtim.tv_sec ||
       now.st_mtim.tv_nsec != opened.st_mtim.tv_nsec)) {
    return fail(EBUSY, what + " changed while it was being read; publish it when its writer has finished");
  }
  return got;
}

Failure spent() {
  return fail(ENODATA,
              "the server collected the upload before it was committed, and a stream cannot be read twice; "
              "send it again");
}

}  // namespace

Source from_bytes(std::string bytes) {
  return [all = std::make_shared<const std::string>(std::move(bytes))]() -> Result<Reader> {
    return Reader([all, offset = std::size_t{0}](std::span<char> into) mutable -> Result<std::size_t> {
      const std::size_t count = all->copy(into.data(), into.size(), offset);
      offset += count;
      return count;
    });
  };
}

Source from_file(std::string local_path) {
  return [path = std::move(local_path), used_up = std::make_shared<std::atomic<bool>>()]() -> Result<Reader> {
    if (*used_up) {
      return spent();
    }
    HITHER_ASSIGN(Descriptor file, open_file(path, O_RDONLY));
    struct stat status{};
    *used_up = fstat(file.get(), &status) != 0 || !S_ISREG(status.st_mode);
    return Reader([status, shown = printable(path), file = std::make_shared<Descriptor>(std::move(file))](
                      std::span<char> into) { return read_steady(*file, status, into, shown); });
  };
}

Source from_descriptor(int descriptor) {
  return [descriptor, used_up = std::make_shared<std::atomic<bool>>()]() -> Result<Reader> {
    if (used_up->exchange(true)) {
      return spent();
    }
    return Reader([descriptor](std::span<char> into) { return read_some(descriptor, into, "the input"); });
  };
}

}  // namespace hither::sdk
