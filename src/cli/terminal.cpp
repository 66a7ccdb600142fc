#include "cli/terminal.h"

#include <fmt/core.h>
#include <poll.h>
#include <unistd.h>

#include <cstdio>

#include "base/bytes.h"
#include "base/text.h"

namespace hither::cli {
namespace {

constexpr std::string_view kEraseLine = "\r\033[K";

bool write_to(std::FILE* stream, std::string_view text) {
  return std::fwrite(text.data(), 1, text.size(), stream) == text.size() && std::fflush(stream) == 0;
}

}  // namespace

Result<void> print(std::string_view text) {
  return write_to(stdout, text) ? Result<void>() : fail_with_errno("cannot write to standard output");
}

bool reader_has_gone(std::chrono::milliseconds patience) {
  pollfd output{.fd = STDOUT_FILENO};
  return poll(&output, 1, static_cast<int>(patience.count())) > 0;
}

void tell(std::string_view sentence) { write_to(stderr, fmt::format("hither: {}\n", one_line(sentence))); }

void tell_of_unreachable(const std::vector<std::string>& clients, std::string_view fate) {
  for (const std::string& client : clients) {
    tell(fmt::format("the client {} is unreachable, so any writes that it has not sent {}", printable(client),
                     fate));
  }
}

void ProgressLine::show(std::string_view text) {
  if (isatty(STDERR_FILENO) == 1) {
    shown_ = write_to(stderr, fmt::format("{}{}", kEraseLine, one_line(text)));
  }
}

void ProgressLine::clear() {
  if (std::exchange(shown_, false)) {
    write_to(stderr, kEraseLine);
  }
}

}  // namespace hither::cli
