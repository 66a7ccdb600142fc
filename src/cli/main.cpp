#include <span>

#include "cli/command_line.h"
#include "cli/terminal.h"

namespace {

constexpr int kFailure = 1;
constexpr int kWrongCall = 2;

int exit_code(const hither::Result<void>& result) {
  if (!result) {
    hither::cli::tell(result.error().describe());
  }
  return result ? 0 : kFailure;
}

}  // namespace

// NOLINTNEXTLINE(bugprone-exception-escape): only memory running out throws, and should end the program.
int main(int count, char** words) {
  const std::span all(words, static_cast<std::size_t>(count));
  const auto parsed = hither::cli::parse_command_line({all.begin() + (all.empty() ? 0 : 1), all.end()});
  if (!parsed) {
    hither::cli::tell(parsed.error().describe());
    return kWrongCall;
  }
  if (!parsed->command.has_value()) {
    return exit_code(hither::cli::print(parsed->text));
  }
  return exit_code(parsed->runner(parsed->command));
}
