//! The plot of an empty wake's cost against the waiters that share its bucket.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

/// Nanoseconds by the number of waiters.
type Series = [(usize, f64)];

pub fn collisions(path: &Path, ours: &Series, linux: &Series) -> Result<(), Box<dyn Error>> {
    let canvas = SVGBackend::new(path, (640, 380)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .margin(24)
        .x_label_area_size(44)
        .y_label_area_size(72)
        .build_cartesian_2d((1.0..1e5).log_scale(), (1.0..1e6).log_scale())?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_desc("waiters on another word in the same bucket")
        .y_desc("empty wake, ns")
        .x_label_formatter(&|x| format!("{x:.0}"))
        .y_label_formatter(&|y| format!("{y:.0}"))
        .draw()?;
    for (name, series, colour) in
        [("Linux, with its system-call entry", linux, RED), ("kfutex", ours, BLUE)]
    {
        let points = series.iter().map(|&(count, cost)| (count as f64, cost));
        chart
            .draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2)));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 15))
        .draw()?;
    Ok(canvas.present()?)
}
