#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <sstream>

#include "cli/json.h"
#include "cli/mount_link.h"
#include "cli/own_mounts.h"
#include "cli/report_commands.h"
#include "cli/top_sample.h"

namespace hither::cli {
namespace {

constexpr std::chrono::milliseconds kFirstLiveInterval{200};

Result<std::vector<MountStatus>> ask(const std::optional<MountEntry>& only) {
  if (only) {
    HITHER_ASSIGN(const proto::MountReport report, ask_status(*only, proto::MountRequest::ACTIVITY));
    HITHER_TRY(outcome_of(report));
    return std::vector<MountStatus>{{.mount = *only, .report = report}};
  }
  HITHER_ASSIGN(const MountTable table, MountTable::read());
  std::vector<MountStatus> mounts = ask_own_mounts(table, proto::MountRequest::ACTIVITY);
  if (mounts.empty()) {
    return fail(ENOENT, "nothing is mounted; mount a volume with 'hither mount NAME MOUNTPOINT'");
  }
  for (MountStatus& status : mounts) {
    if (const Result<void> answered = status.report ? outcome_of(*status.report) : Result<void>();
        !answered) {
      status.report = fail(answered.error());
    }
  }
  return mounts;
}

/// Empty if there is none of the same process. An agent's successor has the same source.
proto::MountReport earlier_report(std::span<const MountStatus> before, const MountStatus& now) {
  const auto found = std::ranges::find_if(before, [&now](const MountStatus& one) {
    return one.mount.source == now.mount.source && one.report && now.report &&
           one.report->activity().age_ns() < now.report->activity().age_ns();
  });
  return found == before.end() ? proto::MountReport() : *found->report;
}

std::string describe(std::span<const MountStatus> before, std::span<const MountStatus> after, bool json) {
  std::string text;
  for (const MountStatus& status : after) {
    const TopSample sample = TopSample::between(earlier_report(before, status), status);
    text += json ? sample_json(sample) : sample.text() + "\n";
  }
  return text;
}

/// Draws over the last picture, as much as fits. It leaves the terminal in no mode that Ctrl-C would have to
/// undo.
std::string as_screen(const std::string& text) {
  winsize size{};
  ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
  std::string screen = "\033[H\033[?7l";  // From the top, and without wrapping.
  std::istringstream lines(text);
  std::string line;
  for (int row = 1; (size.ws_row == 0 || row < size.ws_row) && std::getline(lines, line); ++row) {
    screen += "\033[K" + line + "\n";
  }
  return screen + "\033[J\033[?7h";
}

bool can_redraw() {
  const char* kind = secure_getenv("TERM");
  return isatty(STDOUT_FILENO) == 1 && (kind == nullptr || std::string_view(kind) != "dumb");
}

}  // namespace

Result<void> run(const TopCommand& command) {
  std::optional<MountEntry> only;
  if (command.path) {
    HITHER_ASSIGN(const MountTable table, MountTable::read());
    HITHER_ASSIGN(only, table.find_hither(*command.path));
  }
  const std::uint64_t count = command.count.value_or(!command.json && isatty(STDOUT_FILENO) == 1 ? 0 : 1);
  const bool redraws = !command.json && count != 1 && can_redraw();
  HITHER_ASSIGN(std::vector<MountStatus> before, ask(only));
  for (std::uint64_t shown = 0; count == 0 || shown < count; ++shown) {
    if (reader_has_gone(redraws && shown == 0 ? std::min(kFirstLiveInterval, command.interval)
                                              : command.interval)) {
      break;
    }
    HITHER_ASSIGN(std::vector<MountStatus> after, ask(only));
    const std::string text = describe(before, after, command.json);
    HITHER_TRY(print(redraws ? as_screen(text) : text));
    before = std::move(after);
  }
  return {};
}

}  // namespace hither::cli
