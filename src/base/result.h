#pragma once

#include <cerrno>
#include <expected>
#include <string>
#include <string_view>
#include <utility>

namespace hither {

/// Why something failed: an errno for programs, and a sentence for a person. The sentence is empty where
/// the errno says it all, as for a name that does not exist.
struct Error {
  int code = EIO;
  std::string message;

  /// The message, or the errno's own text if there is none.
  [[nodiscard]] std::string describe() const;
};

/// A value or an Error, which the caller may not ignore.
template <typename T>
class [[nodiscard]] Result : public std::expected<T, Error> {
 public:
  using std::expected<T, Error>::expected;
};

using Failure = std::unexpected<Error>;

[[nodiscard]] inline Failure fail(int code, std::string message = {}) {
  return Failure(Error{.code = code, .message = std::move(message)});
}

[[nodiscard]] inline Failure fail(Error error) { return Failure(std::move(error)); }

/// The current errno, with the message "`action`: errno's text".
[[nodiscard]] Failure fail_with_errno(std::string_view action);

/// Stops the program. For bugs, never for operating errors.
[[noreturn]] void die(const char* condition, const char* file, int line);

}  // namespace hither

/// Returns from the enclosing function if the Result is an error.
#define HITHER_TRY(...)                                       \
  do {                                                        \
    if (auto hither_tried = (__VA_ARGS__); !hither_tried) {   \
      return ::hither::fail(std::move(hither_tried).error()); \
    }                                                         \
  } while (false)

#define HITHER_JOIN_TOKENS(a, b) a##b
#define HITHER_JOIN(a, b) HITHER_JOIN_TOKENS(a, b)

/// `HITHER_ASSIGN(auto x, f());` declares `x` from a Result, or returns its error.
// NOLINTBEGIN(bugprone-macro-parentheses): `target` is a declaration.
#define HITHER_ASSIGN(target, ...)                                                   \
  auto HITHER_JOIN(hither_result_, __LINE__) = (__VA_ARGS__);                        \
  if (!HITHER_JOIN(hither_result_, __LINE__)) {                                      \
    return ::hither::fail(std::move(HITHER_JOIN(hither_result_, __LINE__)).error()); \
  }                                                                                  \
  target = *std::move(HITHER_JOIN(hither_result_, __LINE__))
// NOLINTEND(bugprone-macro-parentheses)

/// An assertion that holds in every build.
#define HITHER_CHECK(condition) ((condition) ? void() : ::hither::die(#condition, __FILE__, __LINE__))
