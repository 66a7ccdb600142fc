#include <fmt/core.h>

#include <deque>

#include "audit/files.h"
#include "audit/reader.h"
#include "base/text.h"
#include "cli/moments.h"
#include "cli/quantities.h"
#include "cli/report_commands.h"
#include "cli/terminal.h"

namespace hither::cli {
namespace {

constexpr std::chrono::milliseconds kLookGap{100};
constexpr std::size_t kPrintSize = 64 * kKiB;
constexpr std::string_view kDropped = "audit.dropped";

/// No value can pass for another field.
std::string entry_text(const audit::Entry& entry) {
  std::string text = fmt::format("{}  {:17}", format_local(std::chrono::system_clock::to_time_t(entry.time)),
                                 printable(entry.event));
  for (const auto& [key, value] : entry.fields) {
    const std::string_view quote = value.contains(' ') ? "\"" : "";
    text += fmt::format(" {}={}{}{}", printable(key), quote, one_line(value, "\\\""), quote);
  }
  return text.erase(text.find_last_not_of(' ') + 1);
}

/// Takes the log's lines, and prints those that were asked for.
class Listing {
 public:
  explicit Listing(const AuditCommand& command) : command_(command), last_(command.last) {}

  Result<void> add(std::string_view line) {
    if (!is_wanted(line)) {
      return {};
    }
    if (!last_) {
      return show(line);
    }
    held_.emplace_back(line);
    if (held_.size() > *last_) {
      held_.pop_front();
    }
    return {};
  }

  /// At the log's present end.
  Result<void> flush() {
    last_.reset();
    for (const std::string& line : std::exchange(held_, {})) {
      HITHER_TRY(show(line));
    }
    HITHER_TRY(print(std::exchange(text_, {})));
    if (damaged_ != 0) {
      tell(fmt::format("left out {}, as a crash or a full disk leaves",
                       count_of(std::exchange(damaged_, 0), "damaged line")));
    }
    return {};
  }

 private:
  bool is_wanted(std::string_view line) {
    if (command_.filter == audit::Filter()) {
      return true;
    }
    if (!command_.filter.may_admit(line) && !line.contains(kDropped)) {
      return false;
    }
    const std::optional<audit::Entry> entry = parse(line);
    if (!entry) {
      return false;
    }
    const bool is_admitted = command_.filter.admits(*entry);
    if (!is_admitted && entry->event == kDropped && command_.filter.admits_time(entry->time)) {
      tell(fmt::format("the server dropped {} events after {}, and some may have matched",
                       entry->field("count"), entry->field("since")));
    }
    return is_admitted;
  }

  std::optional<audit::Entry> parse(std::string_view line) {
    std::optional<audit::Entry> entry = audit::Entry::parse(line);
    damaged_ += entry ? 0U : 1U;
    return entry;
  }

  Result<void> show(std::string_view line) {
    if (const std::optional<audit::Entry> entry = parse(line)) {
      text_.append(command_.json ? with_safe_strings(line) : entry_text(*entry)).push_back('\n');
    }
    return text_.size() < kPrintSize ? Result<void>() : print(std::exchange(text_, {}));
  }

  const AuditCommand& command_;
  std::optional<std::uint64_t> last_;
  std::deque<std::string> held_;
  std::string text_;
  std::uint64_t damaged_ = 0;
};

Failure explain(const Error& error, const std::string& data_folder) {
  if (error.code == ENOENT || error.code == ENOTDIR) {
    return fail(error.code,
                fmt::format("{} has no audit log; give the --data of 'hither serve'", data_folder));
  }
  if (error.code == EACCES) {
    return fail(error.code, fmt::format("{}; run this as the server's user", error.describe()));
  }
  return fail(error);
}

}  // namespace

Result<void> run(const AuditCommand& command) {
  audit::Reader reader(audit::folder_in(command.data_folder));
  Listing listing(command);
  for (bool is_first = true; is_first || (command.follow && !reader_has_gone(kLookGap)); is_first = false) {
    const Result<void> read = reader.read([&listing](std::string_view line) { return listing.add(line); });
    // The server makes the folder again if it is removed.
    if (!read && (is_first || read.error().code != ENOENT)) {
      return explain(read.error(), command.data_folder);
    }
    HITHER_TRY(listing.flush());
    if (is_first && reader.compressed_files() != 0) {
      tell(fmt::format("left out {}; unpack older files to read them",
                       count_of(reader.compressed_files(), "compressed file")));
    }
  }
  return {};
}

}  // namespace hither::cli
