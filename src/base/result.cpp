#include "base/result.h"

#include <cstdlib>
#include <system_error>

#include "base/log.h"

namespace hither {

std::string Error::describe() const {
  return message.empty() ? std::generic_category().message(code) : message;
}

Failure fail_with_errno(std::string_view action) {
  const int code = errno;
  return fail(code, fmt::format("{}: {}", action, std::generic_category().message(code)));
}

void die(const char* condition, const char* file, int line) {
  log::error("{}:{}: this is a bug in Hither: {} does not hold", file, line, condition);
  std::abort();
}

}  // namespace hither
