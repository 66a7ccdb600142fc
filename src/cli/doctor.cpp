#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <future>

#include "base/file.h"
#include "cli/diagnosis.h"
#include "cli/json.h"
#include "cli/quantities.h"
#include "cli/report_commands.h"
#include "cli/table.h"
#include "cli/terminal.h"
#include "client/profile.h"
#include "net/authority.h"

namespace hither::cli {
namespace {

using enum Diagnosis::Level;

Result<std::vector<std::string>> choose_profiles(const client::Folders& folders, const std::string& name) {
  if (!name.empty()) {
    const Result<client::Profile> profile = client::load_profile(folders, name);
    return profile || profile.error().code != ENOENT ? Result<std::vector<std::string>>(std::vector{name})
                                                     : fail(profile.error());
  }
  Result<std::vector<std::string>> names = list_folder(client::profile_path(folders, ""));
  if (!names) {
    return names.error().code == ENOENT ? std::vector<std::string>() : names;
  }
  std::erase_if(*names, [](const std::string& one) { return !net::check_name(one); });
  return names;
}

std::vector<Diagnosis> diagnose(const client::Folders& folders, const std::vector<std::string>& profiles,
                                const std::string& only) {
  std::vector<std::future<std::vector<Diagnosis>>> parts;
  parts.reserve(profiles.size() + 2);
  for (const std::string& name : profiles) {
    parts.push_back(std::async(std::launch::async, diagnose_server, folders, name));
  }
  parts.push_back(std::async(std::launch::async, diagnose_disks, folders));
  parts.push_back(std::async(std::launch::async, diagnose_mounts, only));

  std::vector<Diagnosis> all{diagnose_fuse()};
  if (profiles.empty()) {
    all.push_back(
        {.check = "reach",
         .level = kWarning,
         .finding = "no volume has been joined, so there is no server, certificate or clock to check",
         .advice = "run 'hither join INVITATION --name NAME', or 'hither up MOUNTPOINT'"});
  }
  for (auto& part : parts) {
    std::ranges::copy(part.get(), std::back_inserter(all));
  }
  return all;
}

std::string diagnoses_text(const std::vector<Diagnosis>& diagnoses) {
  std::vector<Row> rows;
  for (const Diagnosis& one : diagnoses) {
    rows.push_back({std::string(word_for(one.level)), std::string(one.check),
                    one.subject.empty() ? one.finding : one.subject + ": " + one.finding});
    if (!one.advice.empty()) {
      rows.push_back({"", "", "-> " + one.advice});
    }
  }
  return format_table("<<<", std::move(rows));
}

}  // namespace

Diagnosis Diagnosis::of_error(std::string_view check, std::string subject, const Error& error) {
  const std::string sentence = error.describe();
  const std::size_t cut = sentence.find("; ");
  return {.check = check,
          .subject = std::move(subject),
          .level = kFailure,
          .finding = sentence.substr(0, cut),
          .advice = cut == std::string::npos ? "put that right, and run 'hither doctor' again"
                                             : sentence.substr(cut + 2)};
}

std::string_view word_for(Diagnosis::Level level) {
  constexpr std::array kWords{"ok", "skipped", "warning", "failed"};
  return kWords.at(std::to_underlying(level));
}

Result<void> run(const DoctorCommand& command) {
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const std::vector<std::string> profiles, choose_profiles(folders, command.name));
  const std::vector<Diagnosis> diagnoses = diagnose(folders, profiles, command.name);
  HITHER_TRY(print(command.json ? diagnoses_json(diagnoses) : diagnoses_text(diagnoses)));
  if (const auto failures = std::ranges::count(diagnoses, kFailure, &Diagnosis::level); failures != 0) {
    return fail(EIO, fmt::format("{} failed; each comes with what to do",
                                 count_of(static_cast<std::uint64_t>(failures), "check")));
  }
  return {};
}

}  // namespace hither::cli
