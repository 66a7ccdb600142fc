#include "bench/report.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <nlohmann/json.hpp>

#include "base/bytes.h"

namespace hither::bench {
namespace {

using Json = nlohmann::ordered_json;

constexpr std::array<std::string_view, 3> kStatusNames{"ok", "skipped", "failed"};

/// So that 1.05 is not "more than 5%" above 1.
constexpr double kRoundingPct = 1e-9;

std::string_view name_of(Status status) { return kStatusNames.at(static_cast<std::size_t>(status)); }

/// At least three significant digits, and no exponent.
std::string format_number(double number) {
  const int decimals = number > 0 ? 2 - static_cast<int>(std::floor(std::log10(number))) : 0;
  return fmt::format("{:.{}f}", number, std::clamp(decimals, 0, 6));
}

Json as_object(const Figures& figures) {
  Json object{{"name", figures.name},         {"status", name_of(figures.status)},
              {"p50_ms", figures.p50_ms},     {"p99_ms", figures.p99_ms},
              {"bytes_in", figures.bytes_in}, {"bytes_out", figures.bytes_out},
              {"ops", figures.ops},           {"duration_s", figures.duration_s}};
  if (figures.cold_ms && figures.warm_ms) {
    object["cold_ms"] = *figures.cold_ms;
    object["warm_ms"] = *figures.warm_ms;
  }
  if (!figures.note.empty()) {
    object["note"] = figures.note;
  }
  return object;
}

/// Throws Json::exception for a field that is missing or of the wrong type.
Result<Figures> from_object(const Json& object) {
  const auto* status = std::ranges::find(kStatusNames, object.at("status").get<std::string>());
  Figures figures{.name = object.at("name"),
                  .status = static_cast<Status>(status - kStatusNames.begin()),
                  .note = object.value("note", ""),
                  .p50_ms = object.at("p50_ms"),
                  .p99_ms = object.at("p99_ms"),
                  .bytes_in = object.at("bytes_in"),
                  .bytes_out = object.at("bytes_out"),
                  .ops = object.at("ops"),
                  .duration_s = object.at("duration_s")};
  if (status == kStatusNames.end() || figures.p50_ms < 0) {
    return fail(EINVAL, fmt::format("the figures of '{}' make no sense", printable(figures.name)));
  }
  if (object.contains("cold_ms")) {
    figures.cold_ms = object.at("cold_ms").get<double>();
    figures.warm_ms = object.at("warm_ms").get<double>();
  }
  return figures;
}

const Figures* find(const Report& report, const std::string& name) {
  const auto found = std::ranges::find(report.workloads, name, &Figures::name);
  return found == report.workloads.end() ? nullptr : &*found;
}

bool has_status(const Figures* figures, Status status) {
  return figures != nullptr && figures->status == status;
}

std::string p50_cell(const Figures* figures) {
  if (figures == nullptr) {
    return "not run";
  }
  return figures->status == Status::kOk ? format_number(figures->p50_ms)
                                        : std::string(name_of(figures->status));
}

void add_row(Comparison& comparison, const std::string& name, const Figures* a, const Figures* b,
             double threshold_pct) {
  bool flagged = has_status(a, Status::kOk) && has_status(b, Status::kFailed);
  std::string change;
  if (has_status(a, Status::kOk) && has_status(b, Status::kOk)) {
    const double change_pct = a->p50_ms == b->p50_ms ? 0 : (b->p50_ms / a->p50_ms - 1) * 100;
    change = fmt::format("{:+.1f}%", change_pct);
    flagged = change_pct > threshold_pct + kRoundingPct;
  }
  comparison.flagged += flagged ? 1 : 0;
  comparison.markdown += fmt::format("| {} | {} | {} | {} | {} |\n", printable(name), p50_cell(a),
                                     p50_cell(b), change, flagged ? "**regression**" : "");
}

}  // namespace

double percentile(std::span<const double> sorted, double percent) {
  const auto rank = static_cast<std::size_t>(std::ceil(percent * static_cast<double>(sorted.size()) / 100));
  return sorted.empty() ? 0 : sorted[std::clamp<std::size_t>(rank, 1, sorted.size()) - 1];
}

std::string as_table(const Report& report) {
  constexpr std::string_view kRow = "{:<18} {:<7} {:>6} {:>9} {:>9} {:>10} {:>11} {:>11}\n";
  std::string table =
      fmt::format(kRow, "name", "status", "ops", "p50_ms", "p99_ms", "duration_s", "bytes_in", "bytes_out");
  std::string notes;
  for (const Figures& row : report.workloads) {
    table += row.status != Status::kOk
                 ? fmt::format("{:<18} {}\n", row.name, name_of(row.status))
                 : fmt::format(kRow, row.name, name_of(row.status), row.ops, format_number(row.p50_ms),
                               format_number(row.p99_ms), format_number(row.duration_s), row.bytes_in,
                               row.bytes_out);
    if (row.cold_ms && row.warm_ms) {
      notes += fmt::format("{}: {} ms cold, then {} ms warm.\n", row.name, format_number(*row.cold_ms),
                           format_number(*row.warm_ms));
    }
    if (!row.note.empty()) {
      notes += fmt::format("{}: {}.\n", row.name, row.note);
    }
  }
  return fmt::format("{}\n{}bytes_in and bytes_out count {}.\n", table, notes, report.bytes_counted);
}

std::string as_json(const Report& report) {
  Json workloads = Json::array();
  for (const Figures& figures : report.workloads) {
    workloads.push_back(as_object(figures));
  }
  const Json json{{"path", report.path},
                  {"sizes", report.sizes},
                  {"bytes_counted", report.bytes_counted},
                  {"workloads", workloads}};
  return json.dump(-1, ' ', false, Json::error_handler_t::replace) + "\n";
}

Result<Report> from_json(std::string_view text) {
  const Json json = Json::parse(text, nullptr, false);
  if (!json.is_object() || !json.contains("workloads") || !json["workloads"].is_array()) {
    return fail(EINVAL, json.is_discarded() ? "it is not JSON" : "it lists no workloads");
  }
  try {
    Report report{.path = json.value("path", ""),
                  .sizes = json.value("sizes", ""),
                  .bytes_counted = json.value("bytes_counted", "")};
    for (const Json& object : json["workloads"]) {
      HITHER_ASSIGN(report.workloads.emplace_back(), from_object(object));
    }
    return report;
  } catch (const Json::exception&) {
    return fail(EINVAL, "a field is missing or of the wrong type");
  }
}

Comparison compare(const Report& a, const Report& b, double threshold_pct) {
  Comparison comparison{.markdown =
                            "| workload | A p50_ms | B p50_ms | change | flag |\n"
                            "| --- | ---: | ---: | ---: | --- |\n"};
  for (const Figures& figures : a.workloads) {
    add_row(comparison, figures.name, &figures, find(b, figures.name), threshold_pct);
  }
  for (const Figures& figures : b.workloads) {
    if (find(a, figures.name) == nullptr) {
      add_row(comparison, figures.name, nullptr, &figures, threshold_pct);
    }
  }
  comparison.markdown +=
      fmt::format("\n{} flagged, at a threshold of {}%.\n", comparison.flagged, threshold_pct);
  if (a.sizes != b.sizes) {
    comparison.markdown += fmt::format("The sizes differ: A had {}, and B had {}.\n", a.sizes, b.sizes);
  }
  return comparison;
}

}  // namespace hither::bench
