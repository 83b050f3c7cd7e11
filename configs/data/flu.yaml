# Weekly influenza admissions in 52 US locations and their sum, February 2022 to July 2025 (download).
name: flu
id: location_name
