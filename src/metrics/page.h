#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "metrics/instruments.h"

namespace hither::metrics {

/// One answer to a scrape, in Prometheus's text format. Names are given without the `hither_` in front.
class Page {
 public:
  enum class Type : std::uint8_t { kCounter, kGauge, kHistogram };

  void counter(std::string_view name, std::string_view help, std::uint64_t value);
  void gauge(std::string_view name, std::string_view help, std::uint64_t value);
  void seconds(std::string_view name, std::string_view help, std::chrono::duration<double> value);
  void histogram(std::string_view name, std::string_view help, const Histogram& histogram);

  void counters(std::string_view name, std::string_view help, std::string_view key,
                const Labelled<Counter>& counters);
  void histograms(std::string_view name, std::string_view help, std::string_view key,
                  const Labelled<Histogram>& histograms);

  /// For other labelled figures: begin(), then a sample() for each value of the label.
  void begin(std::string_view name, Type type, std::string_view help);
  void sample(std::string_view key, std::string_view label, std::uint64_t value);

  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  void add_line(std::string_view ending, std::string_view labels, std::string_view value);
  void add_buckets(const std::string& labels, const Histogram& histogram);

  std::string name_;
  std::string text_;
};

}  // namespace hither::metrics
