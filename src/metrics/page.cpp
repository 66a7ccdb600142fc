#include "metrics/page.h"

#include <fmt/core.h>

#include <utility>

#include "base/bytes.h"

namespace hither::metrics {
namespace {

std::string pair(std::string_view key, std::string_view label) {
  std::string text = fmt::format("{}=\"", key);
  for (const char byte : printable(label)) {
    text.append(byte == '"' || byte == '\\' ? "\\" : "").push_back(byte);
  }
  return text + '"';
}

}  // namespace

void Page::counter(std::string_view name, std::string_view help, std::uint64_t value) {
  begin(name, Type::kCounter, help);
  add_line("", "", std::to_string(value));
}

void Page::gauge(std::string_view name, std::string_view help, std::uint64_t value) {
  begin(name, Type::kGauge, help);
  add_line("", "", std::to_string(value));
}

void Page::seconds(std::string_view name, std::string_view help, std::chrono::duration<double> value) {
  begin(name, Type::kGauge, help);
  add_line("", "", fmt::format("{}", value.count()));
}

void Page::histogram(std::string_view name, std::string_view help, const Histogram& histogram) {
  begin(name, Type::kHistogram, help);
  add_buckets("", histogram);
}

void Page::counters(std::string_view name, std::string_view help, std::string_view key,
                    const Labelled<Counter>& counters) {
  begin(name, Type::kCounter, help);
  for (const auto& [label, counter] : counters.members()) {
    sample(key, label, counter.value());
  }
}

void Page::histograms(std::string_view name, std::string_view help, std::string_view key,
                      const Labelled<Histogram>& histograms) {
  begin(name, Type::kHistogram, help);
  for (const auto& [label, histogram] : histograms.members()) {
    add_buckets(pair(key, label), histogram);
  }
}

void Page::begin(std::string_view name, Type type, std::string_view help) {
  constexpr std::array kTypes{"counter", "gauge", "histogram"};
  name_ = fmt::format("hither_{}", name);
  text_ += fmt::format("# HELP {0} {1}\n# TYPE {0} {2}\n", name_, help, kTypes.at(std::to_underlying(type)));
}

void Page::sample(std::string_view key, std::string_view label, std::uint64_t value) {
  add_line("", pair(key, label), std::to_string(value));
}

void Page::add_line(std::string_view ending, std::string_view labels, std::string_view value) {
  text_ += labels.empty() ? fmt::format("{}{} {}\n", name_, ending, value)
                          : fmt::format("{}{}{{{}}} {}\n", name_, ending, labels, value);
}

void Page::add_buckets(const std::string& labels, const Histogram& histogram) {
  const std::string before = labels.empty() ? "" : labels + ",";
  std::uint64_t count = 0;
  for (std::size_t bucket = 0; bucket <= Histogram::kBoundsUs.size(); ++bucket) {
    const std::string bound =
        bucket < Histogram::kBoundsUs.size()
            ? fmt::format("{}", static_cast<double>(Histogram::kBoundsUs.at(bucket)) / 1e6)
            : "+Inf";
    count += histogram.count_in(bucket);
    add_line("_bucket", before + pair("le", bound), std::to_string(count));
  }
  add_line("_sum", labels, fmt::format("{}", static_cast<double>(histogram.sum_ns()) / 1e9));
  add_line("_count", labels, std::to_string(count));
}

}  // namespace hither::metrics
