#include "client/orphans.h"

#include <fmt/core.h>

#include "base/log.h"
#include "client/core.h"
#include "client/impatient_call.h"
#include "client/session_end.h"

namespace hither::client {
namespace {

/// Sends what a dead client left in its journal, as that client's session. Returns the conflicts.
Result<std::vector<std::string>> replay(const net::Dial& dial, Options options, const VolumeKey& key,
                                        const std::string& folder, const std::string& secret) {
  std::vector<Outbox::Entry> entries;
  HITHER_ASSIGN(
      auto journal,
      Journal::adopt(folder,
                     [&](std::string_view record, std::uint64_t position, std::uint32_t) -> Result<void> {
                       Outbox::Entry& entry = entries.emplace_back(Outbox::Entry{.position = position});
                       if (!entry.operation.ParseFromArray(record.data(), static_cast<int>(record.size()))) {
                         return fail(EIO, "a record cannot be read");
                       }
                       // What a rename relied on is no longer known, so none may overtake anything.
                       entry.barrier = entry.operation.has_rename();
                       return {};
                     }));
  if (!entries.empty() && (!options.sends_orphans || options.shows_past())) {
    return {};
  }
  options.snapshot.clear();
  options.at.reset();
  options.routes.clear();
  Core core(dial, std::move(options), secret);
  core.use_key(key);
  core.journal = std::move(journal);
  const auto load = [&](const fs::RangeSet& applied) -> Result<void> {
    for (Outbox::Entry& entry : std::exchange(entries, {})) {
      core.last_operation = entry.operation.id();
      if (!applied.contains(core.last_operation)) {
        core.outbox.add(std::move(entry), BootClock::now());
      }
    }
    if (!core.outbox.empty()) {
      log::info("sending {} changes that an earlier mount left unsent", core.outbox.size());
    }
    return {};
  };
  // An empty journal's session may have an opening still on its way. Opening and ending it here bars that.
  core.recovering = true;
  if (const Result<void> started = start(core, load, /*resume=*/!entries.empty()); !started) {
    if (started.error().code == EACCES && entries.empty()) {
      return {};  // It is of another folder, whose own profile will end it.
    }
    if (started.error().code != ESHUTDOWN) {
      return fail(started.error());
    }
    HITHER_TRY(core.journal->remove());
    return {};
  }
  Lock lock(core.mutex);
  ImpatientCall call(std::chrono::seconds(10), [&] { return core.channel == nullptr; });
  HITHER_TRY(core.flush(lock, call, kNoInode));
  HITHER_TRY(end_session(core, lock));
  return core.unreported;
}

/// Whether the server has refused a journal, and may yet serve this client.
bool is_kept_back(const Error& error) {
  return is_lack_of_room(error) || error.code == ESRCH || error.code == EACCES || error.code == EROFS ||
         error.code == EXDEV;
}

std::string describe_kept(const std::string& folder, const Error& error) {
  // Only the session's record could tell which of its changes the server has.
  if (error.code == ESRCH) {
    return fmt::format(
        "the server's data has been replaced since an earlier mount, and may lack that mount's last changes; "
        "they are kept in {}, so delete that folder if you miss nothing",
        folder);
  }
  return fmt::format("changes of an earlier mount are still unsent, and are kept in {}: {}", folder,
                     error.describe());
}

}  // namespace

Result<std::vector<std::string>> replay_orphans(const net::Dial& dial, const Options& options,
                                                const VolumeKey& key, const std::string& journals) {
  HITHER_ASSIGN(const auto names, list_folder(journals));
  std::vector<std::string> reports;
  for (const std::string& name : names) {
    if (name.size() != 2 * kSecretSize) {
      continue;
    }
    const std::string folder = fmt::format("{}/{}", journals, name);
    const auto conflicts = replay(dial, options, key, folder, name);
    if (conflicts) {
      reports.insert(reports.end(), conflicts->begin(), conflicts->end());
    } else if (const int code = conflicts.error().code; is_kept_back(conflicts.error())) {
      reports.push_back(describe_kept(folder, conflicts.error()));
      log::error("{}", reports.back());
    } else if (code != EWOULDBLOCK && code != ENOENT) {
      return fail(code, fmt::format("cannot send the changes that an earlier mount left in {}: {}", folder,
                                    conflicts.error().describe()));
    }
  }
  return reports;
}

}  // namespace hither::client
